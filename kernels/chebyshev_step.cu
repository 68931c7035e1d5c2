// A whole step of the coarse levels' smoother. Several lanes share a row, as in sparse_product.
#include "reduce.cuh"

constexpr int LANES = THREADS / SLOTS;

KERNEL chebyshev_step(
    Index count, out_t* __restrict__ out, step_t* __restrict__ step, const x_t* __restrict__ x,
    const b_t* __restrict__ b, const starts_t* __restrict__ starts,
    const columns_t* __restrict__ columns, const values_t* __restrict__ values,
    const inverse_diagonal_t* __restrict__ inverse_diagonal,
    const term_starts_t* __restrict__ term_starts, const slots_t* __restrict__ slots,
    const terms_t* __restrict__ terms, double old, double gain, const double* numbers
) {
    const int lane = threadIdx.x % LANES;
    old = NUMBER(old), gain = NUMBER(gain);
    FOR_EACH_BATCH(first, count) {
        const Index row = first + threadIdx.x / LANES;
        double product[1] = {};
        if constexpr (has_x) {
            if (row < count)
                for (int k = starts[row] + lane; k < starts[row + 1]; k += LANES)
                    product[0] += values[k] * x[columns[k]];
            reduce_lanes<Sum, LANES>(product);
        }
        if (row >= count || lane != 0) continue;
        double residual = b[row] - product[0];
        if (has_terms && term_starts[row] < term_starts[row + 1]) {
            residual = 0;
            for (int k = term_starts[row]; k < term_starts[row + 1]; ++k)
                residual += terms[Index(slots[k])];
        }
        double change = gain * inverse_diagonal[row] * residual;
        if (old != 0) change += old * step[row];
        step[row] = change;
        out[row] = has_x ? x[row] + change : change;
    }
}
