// out = (h1 A + h2 B) u + base. The components of an element share one load of its geometry.
#include "element.cuh"
#include "reduce.cuh"

KERNEL helmholtz(
    Index elements, out_t* out, const u_t* u, const base_t* base, const base_weight_t* base_weight,
    const derivative_t* derivative, const weights_t* __restrict__ weights, const table_t* __restrict__ table,
    const layout_t* layout, double h1, double h2, double base_scale, energy_t* energy,
    double* partials, unsigned* ticket
) {
    __shared__ Derivative d;
    __shared__ real planes[SLOTS][COMPONENTS][3][N][N];
    const Thread<N, COMPONENTS> me;
    real(&plane)[3][N][N] = planes[me.slot][me.c];
    double sums[1] = {};
    d.load(derivative);

    FOR_EACH_BATCH(first, elements) {
        const Element e(first + me.slot, elements);
        const Factors<table_t> g(table, layout, e.index);
        const Index own = e.index * (N * N * N) + me.ij, start = own + me.c * elements * (N * N * N);
        real x[N], y[N], own_energy = 0;
#pragma unroll
        for (int k = 0; k < N; ++k) {
            x[k] = u[start + k * N * N];
            y[k] = has_base ? real(base_scale) * real(base[start + k * N * N]) : real(0);
            if (has_base_weight) y[k] *= base_weight[own + k * N * N];
        }
#pragma unroll
        for (int k = 0; k < N; ++k) {
            const int p = k * N * N + me.ij;
            const real w = real(h1) * weights[p], mass = real(h2) * weights[p] * g(6, p);
            const real rr = g(0, p), ss = g(1, p), tt = g(2, p), rs = g(3, p), rt = g(4, p), st = g(5, p);
            plane[0][me.j][me.i] = x[k];
            __syncthreads();
            real du[3];
            d.slopes(du, plane[0], x, me.i, me.j, k);
            const real fr = w * (rr * du[0] + rs * du[1] + rt * du[2]);
            const real fs = w * (rs * du[0] + ss * du[1] + st * du[2]);
            const real ft = w * (rt * du[0] + st * du[1] + tt * du[2]);
            plane[1][me.j][me.i] = fr;
            plane[2][me.j][me.i] = fs;
            y[k] += mass * x[k];
            if (has_energy) own_energy += fr * du[0] + fs * du[1] + ft * du[2] + mass * x[k] * x[k];
            __syncthreads();
            d.add_transposed(y, plane[1], plane[2], ft, me.i, me.j, k);
        }
        if (e.exists) {
            sums[0] += own_energy;
#pragma unroll
            for (int k = 0; k < N; ++k) out[start + k * N * N] = y[k];
        }
    }
    if constexpr (has_energy) reduce_grid<Sum>(energy, sums, partials, ticket);
}
