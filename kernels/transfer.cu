// Restriction and prolongation: one matrix from N to M points, along each direction.
#include "element.cuh"

constexpr int OUT_DEPTH = IS_3D ? M : 1;

KERNEL transfer(
    Index elements, out_t* out, const u_t* u, const weight_t* __restrict__ weight,
    const base_t* base, const matrices_t* matrices, double scale, const double* numbers
) {
    __shared__ real transposed[N][M], planes[SLOTS][N][N], lines[SLOTS][N][M];
    const Thread<(N > M ? N : M)> me;
    const bool reads = me.i < N && me.j < N, writes = me.i < M && me.j < M;
    scale = NUMBER(scale);
    copy_to_shared(&transposed[0][0], matrices + N * M, N * M);
    __syncthreads();

    FOR_EACH_BATCH(first, elements) {
        const Element e(first + me.slot, elements);
        real x[DEPTH];
#pragma unroll
        for (int k = 0; k < DEPTH; ++k) {
            const Index p = ((e.index * DEPTH + k) * N + me.j) * N + me.i;
            x[k] = reads ? real(scale) * real(u[p]) : real(0);
            if (has_weight && reads) x[k] *= weight[p];
        }
#pragma unroll 1
        for (int k = 0; k < OUT_DEPTH; ++k) {
            const Index p = ((e.index * OUT_DEPTH + k) * M + me.j) * M + me.i;
            real result = has_base && writes ? real(base[p]) : real(0);
            if (reads) {
                real sum = 0;
#pragma unroll
                for (int l = 0; l < DEPTH; ++l) sum += IS_3D ? transposed[l][k] * x[l] : x[l];
                planes[me.slot][me.j][me.i] = sum;
            }
            __syncthreads();
            if (me.i < M && me.j < N) {
                real sum = 0;
#pragma unroll
                for (int l = 0; l < N; ++l) sum += transposed[l][me.i] * planes[me.slot][me.j][l];
                lines[me.slot][me.j][me.i] = sum;
            }
            __syncthreads();
            if (writes && e.exists) {
#pragma unroll
                for (int l = 0; l < N; ++l) result += transposed[l][me.j] * lines[me.slot][l][me.i];
                out[p] = result;
            }
        }
    }
}
