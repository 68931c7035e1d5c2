// out_i = the integral of grad(phi_i) . (weight u).
#include "geometry.cuh"

KERNEL divergence(
    Index elements, out_t* out, const vector_t* __restrict__ vector,
    const weight_t* __restrict__ weight, const derivative_t* derivative, const weights_t* weights,
    const table_t* table, const layout_t* layout
) {
    __shared__ Derivative d;
    __shared__ Plane planes[SLOTS][2];
    const Thread<N> me;
    Plane(&flux)[2] = planes[me.slot];
    d.load(derivative);

    FOR_EACH_BATCH(first, elements) {
        const Element e(first + me.slot, elements);
        const Factors<double> factors(table, layout, e.index);
        const Index start = e.index * POINTS;
        real y[DEPTH] = {};
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const int p = k * N * N + me.ij;
            const real w = has_weight ? weights[p] * weight[start + p] : weights[p];
            real u[3];
#pragma unroll
            for (int c = 0; c < 3; ++c) u[c] = w * vector[c * elements * POINTS + start + p];
            const Metrics g(factors, me.i, me.j, k);
            flux[0](me.j, me.i) = g.contravariant(u, 0);
            flux[1](me.j, me.i) = g.contravariant(u, 1);
            __syncthreads();
            d.add_transposed(y, flux[0], flux[1], g.contravariant(u, 2), me.i, me.j, k);
            __syncthreads();
        }
#pragma unroll
        for (int k = 0; k < DEPTH; ++k)
            if (e.exists) out[start + k * N * N + me.ij] = y[k];
    }
}
