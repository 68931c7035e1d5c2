// The solve by fast diagonalisation on each element, extended by one node to K points a side.
#include "element.cuh"

constexpr int K = N + 2, BOX_DEPTH = IS_3D ? K : 1;
// Planes go through shared memory in batches, which saves barriers and loads of the matrices.
constexpr int ROOM = 16 * 1024 / (2 * SLOTS * K * K * int(sizeof(real)));
constexpr int BATCHES = (BOX_DEPTH + ROOM - 1) / ROOM, BATCH = (BOX_DEPTH + BATCHES - 1) / BATCHES;

// values[b] = sum over l of matrix[l][index] planes[b][start + l step], where the matrix has WIDTH
// columns.
template <int WIDTH>
DEVICE void contract(
    real (&values)[BATCH], const real* matrix, int index, const real (&planes)[BATCH][K * K],
    int start, int step
) {
#pragma unroll
    for (int b = 0; b < BATCH; ++b) values[b] = 0;
#pragma unroll 2
    for (int l = 0; l < K; ++l) {
        const real factor = matrix[l * WIDTH + index];
#pragma unroll
        for (int b = 0; b < BATCH; ++b) values[b] += factor * planes[b][start + l * step];
    }
}

DEVICE void publish(real (&planes)[BATCH][K * K], const real (&values)[BATCH], int place) {
#pragma unroll
    for (int b = 0; b < BATCH; ++b) planes[b][place] = values[b];
    __syncthreads();
}

KERNEL schwarz(
    Index elements, out_t* out, const r_t* __restrict__ r, const halo_t* __restrict__ halo,
    const weight_t* __restrict__ weight, const base_t* base,
    const matrices_t* __restrict__ matrices, const kinds_t* __restrict__ kinds,
    const spectra_t* __restrict__ spectra, const ghosts_t* __restrict__ ghosts, double shift,
    double scale, double base_scale
) {
    // The transposed maps to the eigenvectors and back, along r, s and t.
    __shared__ real forths[SLOTS][3][K * K], backs[SLOTS][3][K * N],
        buffers[SLOTS][2][BATCH][K * K];
    const Thread<K> me;
    real(&forth)[3][K * K] = forths[me.slot], (&back)[3][K * N] = backs[me.slot];
    real(&even)[BATCH][K * K] = buffers[me.slot][0], (&odd)[BATCH][K * K] = buffers[me.slot][1];
    const int i = me.i - 1, j = me.j - 1;  // within the element itself
    const bool inside_r = i >= 0 && i < N, inside_s = j >= 0 && j < N;
    const int own_i = inside_r ? i : 0, own_j = inside_s ? j : 0;

    FOR_EACH_BATCH(first, elements) {
        const Element e(first + me.slot, elements);
#pragma unroll
        for (int a = 0; a < DIMENSION; ++a) {
            const matrices_t* kind = matrices + Index(kinds[3 * e.index + a]) * (4 * K * K);
            forth[a][me.ij] = kind[K * K + me.ij];
            if (me.ij < K * N) back[a][me.ij] = kind[3 * K * K + me.ij];
        }
        const Index start = e.index * POINTS + j * N + i;
        const ghosts_t* beyond = ghosts + e.index * FACET_POINTS;
        real x[BOX_DEPTH] = {}, z[DEPTH] = {};
        if (inside_r && inside_s) {
            if (IS_3D) {
                x[0] = fetch<has_halo>(r, halo, beyond[(4 * N + j) * N + i]);
                x[BOX_DEPTH - 1] = fetch<has_halo>(r, halo, beyond[(5 * N + j) * N + i]);
            }
#pragma unroll
            for (int k = 0; k < DEPTH; ++k) x[k + IS_3D] = r[start + k * N * N];
        } else if (inside_r || inside_s) {
            const int facet = inside_s ? (i > 0) : 2 + (j > 0), along = inside_s ? j : i;
#pragma unroll
            for (int k = 0; k < DEPTH; ++k)
                x[k + IS_3D] = fetch<has_halo>(r, halo, beyond[(facet * DEPTH + k) * N + along]);
        }
        const spectra_t* spectrum = spectra + e.index * (3 * K + 1);
        const real in_plane = spectrum[me.i] + spectrum[K + me.j] + real(shift) * spectrum[3 * K];
        __syncthreads();

#pragma unroll 1
        for (int lowest = 0; lowest < BOX_DEPTH; lowest += BATCH) {
            real values[BATCH] = {};
#pragma unroll
            for (int b = 0; b < BATCH; ++b) {
                if (lowest + b >= BOX_DEPTH) break;
#pragma unroll
                for (int l = 0; l < BOX_DEPTH; ++l)
                    values[b] += IS_3D ? forth[2][l * K + lowest + b] * x[l] : x[l];
            }
            publish(even, values, me.ij);
            contract<K>(values, forth[0], me.i, even, me.j * K, 1);
            publish(odd, values, me.ij);
            contract<K>(values, forth[1], me.j, odd, me.i, K);
#pragma unroll
            for (int b = 0; b < BATCH; ++b)
                if (lowest + b < BOX_DEPTH)
                    values[b] /= IS_3D ? in_plane + spectrum[2 * K + lowest + b] : in_plane;
            publish(even, values, me.ij);
            contract<N>(values, back[1], own_j, even, me.i, K);
            publish(odd, values, me.ij);
            contract<N>(values, back[0], own_i, odd, me.j * K, 1);
#pragma unroll
            for (int b = 0; b < BATCH; ++b) {
                if (lowest + b >= BOX_DEPTH) break;
#pragma unroll
                for (int k = 0; k < DEPTH; ++k)
                    z[k] += IS_3D ? back[2][(lowest + b) * N + k] * values[b] : values[b];
            }
        }
        if (e.exists && inside_r && inside_s) {
#pragma unroll
            for (int k = 0; k < DEPTH; ++k) {
                z[k] *= real(scale);
                if (has_base) z[k] += real(base_scale) * real(base[start + k * N * N]);
            }
#pragma unroll
            for (int k = 0; k < DEPTH; ++k) out[start + k * N * N] = weight[start + k * N * N] * z[k];
        }
        __syncthreads();  // the next element replaces the matrices
    }
}
