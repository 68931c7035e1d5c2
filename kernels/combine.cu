// out = a weight x + b y.

KERNEL combine(
    Index size, Index components, out_t* out, const x_t* x, const y_t* y, const weight_t* weight,
    double a, double b
) {
    FOR_EACH(p, size) {
        const real factor = has_weight ? real(a) * real(weight[p]) : real(a);
        for (Index q = p; q < components * size; q += size)
            out[q] = has_y ? factor * real(x[q]) + real(b) * real(y[q]) : factor * real(x[q]);
    }
}
