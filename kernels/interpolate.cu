// out[i] = the polynomial of element[i] at a point, given its three rows of Lagrange weights.
#include "reduce.cuh"

KERNEL interpolate(
    Index count, out_t* out, const field_t* field, const elements_t* elements,
    const weights_t* weights
) {
    const int ij = threadIdx.x % (N * N), slot = threadIdx.x / (N * N);
    FOR_EACH_BATCH(first, count) {
        const Index point = first + slot;
        double sum[1] = {};
        if (point < count) {
            const field_t* column = field + Index(elements[point]) * (DEPTH * N * N) + ij;
            const weights_t* own = weights + point * (3 * N);
#pragma unroll
            for (int k = 0; k < DEPTH; ++k) sum[0] += own[2 * N + k] * column[k * N * N];
            sum[0] *= own[ij % N] * own[N + ij / N];
        }
        reduce_lanes<Sum, N * N>(sum);
        if (ij == 0 && point < count) out[point] = sum[0];
    }
}
