// x += scale value[0].

KERNEL add_constant(
    Index size, x_t* __restrict__ x, const value_t* __restrict__ value, double scale,
    const double* numbers
) {
    const double constant = NUMBER(scale) * value[0];
    FOR_EACH(p, size) x[p] += constant;
}
