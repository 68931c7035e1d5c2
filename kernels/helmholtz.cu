// out = (h1 A + h2 B) u + base. The components of an element share one load of its geometry.
// On a rectangular element A is a sum of second derivatives, which takes half the contractions.
#include "element.cuh"
#include "reduce.cuh"

KERNEL helmholtz(
    Index elements, out_t* out, const u_t* u, const base_t* base, const base_weight_t* base_weight,
    const h1_field_t* h1_field, const h2_field_t* h2_field, const derivative_t* derivative,
    const weights_t* weights, const table_t* table, const layout_t* layout, double h1, double h2,
    double base_scale, energy_t* energy, double* partials, unsigned* ticket
) {
    __shared__ Derivative d, second;
    __shared__ real planes[SLOTS][COMPONENTS][3][N][N];
    const Thread<N, COMPONENTS> me;
    real(&plane)[3][N][N] = planes[me.slot][me.c];
    double sums[1] = {};
    d.load(derivative);
    second.load(derivative + 2 * N * N);

    FOR_EACH_BATCH(first, elements) {
        const Element e(first + me.slot, elements);
        const Factors<table_t> g(table, layout, e.index);
        const Index own = e.index * POINTS + me.ij,
                    start = own + me.c * elements * POINTS;
        const bool rectangular =
            !has_h1_field && g.step == 0 && g(3, 0) == 0 && g(4, 0) == 0 && g(5, 0) == 0;
        real x[DEPTH], y[DEPTH] = {};
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) x[k] = u[start + k * N * N];
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const int p = k * N * N + me.ij;
            real w = real(h1), mass = real(h2) * g(6, p);
            if (has_h1_field) w *= h1_field[own + k * N * N];
            if (has_h2_field) mass *= h2_field[own + k * N * N];
            // The weights come last: ahead of the fields, they spill at order 6 on sm_90.
            w *= weights[p];
            mass *= weights[p];
            const real rr = g(0, p), ss = g(1, p), tt = g(2, p), rs = g(3, p), rt = g(4, p),
                       st = g(5, p);
            plane[0][me.j][me.i] = x[k];
            __syncthreads();
            real du[3];
            (rectangular ? second : d).slopes(du, plane[0], x, me.i, me.j, k);
            const real fr = w * (rr * du[0] + rs * du[1] + rt * du[2]);
            const real fs = w * (rs * du[0] + ss * du[1] + st * du[2]);
            const real ft = w * (rt * du[0] + st * du[1] + tt * du[2]);
            y[k] += mass * x[k] + (rectangular ? fr + fs + ft : real(0));
            if (!rectangular) {
                plane[1][me.j][me.i] = fr;
                plane[2][me.j][me.i] = fs;
            }
            __syncthreads();
            if (!rectangular) d.add_transposed(y, plane[1], plane[2], ft, me.i, me.j, k);
        }
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            if (has_energy) sums[0] += real(e.exists) * x[k] * y[k];
            const real weight = has_base_weight ? real(base_weight[own + k * N * N]) : real(1);
            if (has_base) y[k] += real(base_scale) * weight * real(base[start + k * N * N]);
        }
#pragma unroll
        for (int k = 0; k < DEPTH; ++k)
            if (e.exists) out[start + k * N * N] = y[k];
    }
    if constexpr (has_energy) reduce_grid<Sum>(energy, sums, partials, ticket);
}
