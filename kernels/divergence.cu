// out_i = the integral of grad(phi_i) . (weight u).
#include "element.cuh"

KERNEL divergence(
    Index elements, out_t* out, const vector_t* __restrict__ vector,
    const weight_t* __restrict__ weight, const derivative_t* derivative, const weights_t* weights,
    const table_t* table, const layout_t* layout
) {
    __shared__ Derivative d;
    __shared__ real planes[SLOTS][2][N][N];
    const Thread<N> me;
    real(&flux)[2][N][N] = planes[me.slot];
    d.load(derivative);

    FOR_EACH_BATCH(first, elements) {
        const Element e(first + me.slot, elements);
        const Factors<double> g(table, layout, e.index);
        const Index start = e.index * POINTS;
        real y[DEPTH] = {};
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const int p = k * N * N + me.ij;
            const real w = has_weight ? weights[p] * weight[start + p] : weights[p];
            real u[3];
#pragma unroll
            for (int c = 0; c < 3; ++c) u[c] = w * vector[c * elements * POINTS + start + p];
            flux[0][me.j][me.i] = contravariant(g, p, u, 0);
            flux[1][me.j][me.i] = contravariant(g, p, u, 1);
            __syncthreads();
            d.add_transposed(y, flux[0], flux[1], contravariant(g, p, u, 2), me.i, me.j, k);
            __syncthreads();
        }
#pragma unroll
        for (int k = 0; k < DEPTH; ++k)
            if (e.exists) out[start + k * N * N + me.ij] = y[k];
    }
}
