// Indexed copies: boundary values, Dirichlet masks and the values that neighbours ask for.

KERNEL put(
    Index count, out_t* out, const targets_t* __restrict__ targets, const source_t* source,
    const places_t* __restrict__ places, const halo_t* halo
) {
    FOR_EACH(i, count) {
        const Index target = has_targets ? Index(targets[i]) : i;
        out[target] = has_source ? fetch<has_halo>(source, halo, int(places[i])) : source_t(0);
    }
}
