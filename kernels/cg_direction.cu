// The new search direction of conjugate gradients. Its beta is formed from sums on the device.
#include "reduce.cuh"

KERNEL cg_direction(
    Index size, direction_t* __restrict__ direction, const z_t* __restrict__ z,
    const weight_t* __restrict__ weight, const owner_t* __restrict__ owner, const top_t* top,
    const bottom_t* bottom, double sign, sums_t* sums, const double* numbers, double* partials,
    unsigned* ticket
) {
    const double beta = has_top ? NUMBER(sign) * top[0] / bottom[0] : 0.0;
    double products[1 + COMPONENTS] = {};
    FOR_EACH(p, size) {
        const double factor = has_weight ? double(weight[p]) : 1.0;
#pragma unroll
        for (int c = 0; c < COMPONENTS; ++c) {
            const Index q = c * size + p;
            const double given = z[q], square = has_sums ? owner[p] * given * given : 0.0;
            direction[q] = has_top ? factor * given + beta * direction[q] : factor * given;
            products[0] += factor * square;
            products[1 + c] += square;
        }
    }
    if constexpr (has_sums) reduce_grid<Sum>(sums, products, partials, ticket);
}
