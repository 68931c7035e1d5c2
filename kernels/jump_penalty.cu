// out = base - the integral over the facets of the penalty on a jump of the gradient, over B.
#include "geometry.cuh"

KERNEL jump_penalty(
    Index elements, out_t* out, const base_t* base, const fluxes_t* fluxes, const halo_t* halo,
    const places_t* places, const velocity_t* velocity, const strengths_t* strengths,
    const derivative_t* derivative, const weights_t* weights, const table_t* table,
    const layout_t* layout
) {
    __shared__ Derivative d;
    __shared__ Plane planes[SLOTS][2];
    const Thread<N> me;
    Plane(&plane)[2] = planes[me.slot];
    d.load(derivative);

    FOR_EACH_BATCH(first, elements) {
        const Element e(first + me.slot, elements);
        const Factors<double> factors(table, layout, e.index);
        const Index start = e.index * POINTS;
        real y[DEPTH] = {};
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const int p = k * N * N + me.ij;
            const Metrics g(factors, me.i, me.j, k);
            real u[3], penalty[3] = {};
#pragma unroll
            for (int c = 0; c < 3; ++c) u[c] = velocity[c * elements * POINTS + start + p];
#pragma unroll
            for (int a = 0; a < 3; ++a) {
                const FacetPoint at(a, me.i, me.j, k);
                if (!at.sign) continue;
                const Index q = e.index * FACET_POINTS + at.place;
                const real jump = fluxes[q] + fetch<has_halo>(fluxes, halo, places[q]);
                penalty[a] = at.sign * jump * strengths[3 * e.index + a] * weights[p] *
                             fabs(g.contravariant(u, a)) / g.jacobian();
            }
            plane[0](me.j, me.i) = penalty[0];
            plane[1](me.j, me.i) = penalty[1];
            __syncthreads();
            d.add_transposed(y, plane[0], plane[1], penalty[2], me.i, me.j, k);
            __syncthreads();
        }
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const int p = k * N * N + me.ij;
            const Metrics g(factors, me.i, me.j, k);
            const real given = has_base ? base[start + p] : 0.0;
            if (e.exists) out[start + p] = given - y[k] / (weights[p] * g.jacobian());
        }
    }
}
