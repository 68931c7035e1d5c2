// The solve by fast diagonalisation on each element, extended by one node to K points a side.
//
// A thread holds one line of the box in registers and multiplies it by a small matrix. Between two
// directions the box passes through shared memory. The order is t, s, r and back, so that global
// memory is read and written by whole planes of the element.
#include "element.cuh"

constexpr int K = N + 2, BOX_DEPTH = IS_3D ? K : 1;
// Along r neighbouring threads are a row apart, and an odd length keeps them in different banks.
constexpr int ROW = SHARES_MATRICES ? K | 1 : K;

// The maps of one direction, to the eigenvectors and back. Aligned, they load several at a time.
struct Maps {
    alignas(16) real forth[K * K];
    alignas(16) real back[N * K];
};

template <int ROWS>
DEVICE void multiply(real (&out)[ROWS], const real* matrix, const real (&line)[K]) {
#pragma unroll
    for (int row = 0; row < ROWS; ++row) {
        out[row] = 0;
#pragma unroll
        for (int l = 0; l < K; ++l) out[row] += matrix[row * K + l] * line[l];
    }
}

template <int COUNT>
DEVICE void read_line(real (&line)[COUNT], const real* box, int step) {
#pragma unroll
    for (int l = 0; l < COUNT; ++l) line[l] = box[l * step];
}

template <int COUNT>
DEVICE void write_line(real* box, int step, const real (&line)[COUNT]) {
#pragma unroll
    for (int l = 0; l < COUNT; ++l) box[l * step] = line[l];
}

// In single precision this is one instruction. A table of inverses would add to the traffic.
DEVICE float quotient(float a, float b) { return __fdividef(a, b); }
DEVICE double quotient(double a, double b) { return a / b; }

KERNEL schwarz(
    Index count, const chosen_t* __restrict__ chosen, out_t* out, const r_t* __restrict__ r,
    const halo_t* __restrict__ halo, const weight_t* __restrict__ weight, const base_t* base,
    const matrices_t* __restrict__ matrices, const kinds_t* __restrict__ kinds,
    const spectra_t* __restrict__ spectra, const ghosts_t* __restrict__ ghosts, double shift,
    double scale, double base_scale, const double* numbers
) {
    constexpr int PLANE = K * ROW;
    __shared__ real boxes[SLOTS][BOX_DEPTH * PLANE];
    const int slot = threadIdx.x / (K * K), lane = threadIdx.x % (K * K);
    real* const box = boxes[slot];

    // Along t the element's own columns come first, then those beyond its four sides, and last
    // the box's edges, which hold zeros.
    const int side = (lane - N * N) / N, along = lane % N;
    const bool is_own = lane < N * N, is_ghost = !is_own && side < 4;
    const int far = (is_ghost ? side : lane) % 2 * (K - 1);
    const int column = is_own      ? (lane / N + 1) * ROW + along + 1
                       : !is_ghost ? lane / 2 % 2 * (K - 1) * ROW + far
                       : side < 2  ? (along + 1) * ROW + far
                                   : far * ROW + along + 1;

    FOR_EACH_BATCH(first, count) {
        const Element e = Element::of_list<has_chosen>(chosen, first + slot, count);
        const real *forth[DIMENSION], *back[DIMENSION];
#pragma unroll
        for (int a = 0; a < DIMENSION; ++a) {
            forth[a] = matrices + Index(kinds[3 * e.index + a]) * (4 * K * K);
            back[a] = forth[a] + 2 * K * K;
#if SHARES_MATRICES  // at the highest orders only the box fits
            __shared__ Maps maps[SLOTS][DIMENSION];
            maps[slot][a].forth[lane] = forth[a][lane];
            if (lane < N * K) maps[slot][a].back[lane] = back[a][lane];
            forth[a] = maps[slot][a].forth, back[a] = maps[slot][a].back;
#endif
        }
        const Index start = e.index * POINTS + lane;
        const ghosts_t* beyond = ghosts + e.index * FACET_POINTS;
        real line[K] = {}, modes[K], own[N];
        if (is_own) {
            if (IS_3D) {
                line[0] = fetch<has_halo>(r, halo, beyond[4 * N * N + lane]);
                line[K - 1] = fetch<has_halo>(r, halo, beyond[5 * N * N + lane]);
            }
#pragma unroll
            for (int k = 0; k < DEPTH; ++k) line[k + 1] = r[start + k * N * N];
        } else if (is_ghost) {
#pragma unroll
            for (int k = 0; k < DEPTH; ++k)
                line[k + 1] = fetch<has_halo>(r, halo, beyond[(side * DEPTH + k) * N + along]);
        }
        if constexpr (IS_3D) {
            __syncthreads();
            multiply(modes, forth[DIMENSION - 1], line);
            write_line(box + column, PLANE, modes);
        } else {
            box[column] = line[1];
        }
        __syncthreads();

        // Along s, the lane is (k, i), and along r it is (k, j).
        const int k = lane / K, across = lane % K;
        if (k < BOX_DEPTH) {
            read_line(line, box + k * PLANE + across, ROW);
            multiply(modes, forth[1], line);
            write_line(box + k * PLANE + across, ROW, modes);
        }
        __syncthreads();
        if (k < BOX_DEPTH) {
            const spectra_t* spectrum = spectra + e.index * (3 * K + 1);
            real others = spectrum[K + across] + real(NUMBER(shift)) * spectrum[3 * K];
            if (IS_3D) others += spectrum[2 * K + k];
            read_line(line, box + lane * ROW, 1);
            multiply(modes, forth[0], line);
#pragma unroll
            for (int l = 0; l < K; ++l) modes[l] = quotient(modes[l], spectrum[l] + others);
            multiply(own, back[0], modes);
            write_line(box + lane * ROW, 1, own);
        }
        __syncthreads();
        if (lane < BOX_DEPTH * N) {
            read_line(line, box + lane / N * PLANE + along, ROW);
            multiply(own, back[1], line);
            write_line(box + lane / N * PLANE + along, ROW, own);
        }
        __syncthreads();

        if (is_own && e.exists) {
            if constexpr (IS_3D) {
                read_line(line, box + lane / N * ROW + along, PLANE);
                multiply(own, back[DIMENSION - 1], line);
            } else {
                own[0] = box[lane / N * ROW + along];
            }
            const real gain = NUMBER(scale), kept = NUMBER(base_scale);
#pragma unroll
            for (int k = 0; k < DEPTH; ++k) {
                own[k] *= gain;
                if (has_base) own[k] += kept * real(base[start + k * N * N]);
            }
#pragma unroll
            for (int k = 0; k < DEPTH; ++k)
                out[start + k * N * N] = weight[start + k * N * N] * own[k];
        }
        __syncthreads();  // the next element replaces the box and the maps
    }
}
