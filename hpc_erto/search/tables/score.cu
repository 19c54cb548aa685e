// Device kernels over the packed pair tables. packed.py describes the layouts, and kernels.py has the CPU twins.
// BLOCKS, the number of symmetry blocks, is defined by the compiler's options. No kernel uses shared memory
// or synchronises, so the same source builds for the host, where the tests run it.

typedef long long int64;
#define BANNED 5
#define THREAD ((int64)blockIdx.x * blockDim.x + threadIdx.x)

// Add sign times the entry for two pair codes to forms, which holds V and then U for each block.
__device__ inline void add_entry(const double* tables, const int64* row_start, int first, int second, double sign,
                                 double* forms) {
    const int p = first >> 2, q = second >> 2, mirror = (first ^ second) & 3;
    const double* entry = tables + (row_start[p < q ? p : q] + (p < q ? q : p)) * (2 * BLOCKS);
    for (int block = 0; block < BLOCKS; block++) {
        const int shared = mirror & block;
        const double character = (shared == 1 || shared == 2) ? -sign : sign;
        forms[block] += character * entry[block];
        forms[BLOCKS + block] += character * entry[BLOCKS + block];
    }
}

__device__ inline double pair_sign(int pair) { return (pair == 0 || pair == 3) ? 1.0 : -1.0; }

__device__ inline void array_forms(const double* tables, const int64* row_start, const int* codes, int64 electrodes,
                                   int a, int b, int m, int n, double* forms) {
    const int pairs[4] = {codes[a * electrodes + m], codes[a * electrodes + n], codes[b * electrodes + m],
                          codes[b * electrodes + n]};
    for (int lane = 0; lane < 2 * BLOCKS; lane++) forms[lane] = 0.0;
    for (int j = 0; j < 4; j++)
        for (int k = 0; k <= j; k++)
            add_entry(tables, row_start, pairs[j], pairs[k], (j == k ? 1.0 : 2.0) * pair_sign(j) * pair_sign(k), forms);
}

// One thread for each bit of each word. A candidate's place in the output is its word's start plus the set bits below.
extern "C" __global__ void score_words(const double* tables, const int64* row_start, const int* codes,
                                       const double* resistances, const double* floors,
                                       const int64* status, const double* penalty,
                                       const short* heads, const int64* masks, const int64* starts, double* scores,
                                       int64* keys, int64 words, int64 electrodes, double fraction,
                                       double saturation) {
    const int64 word = THREAD >> 6;
    const int bit = THREAD & 63;
    if (word >= words || !(((unsigned long long)masks[word] >> bit) & 1)) return;
    const int64 place = starts[word] - starts[0] + __popcll((unsigned long long)masks[word] & ((1ULL << bit) - 1));
    const short* head = heads + 5 * word;
    const int a = head[0], b = head[1], m = head[2], n = head[3] + bit;
    keys[place] = (int64)a << 48 | (int64)b << 32 | (int64)m << 16 | n;
    const int64 fresh = status[a] + status[b] + status[m] + status[n];
    if (fresh >= BANNED) {
        scores[place] = -1e308;
        return;
    }
    double forms[2 * BLOCKS];
    array_forms(tables, row_start, codes, electrodes, a, b, m, n, forms);
    const double resistance = resistances[a * electrodes + m] - resistances[a * electrodes + n] -
                              resistances[b * electrodes + m] + resistances[b * electrodes + n];
    double floor = floors[n];
    for (int k = 0; k < 3; k++) floor = floors[head[k]] > floor ? floors[head[k]] : floor;
    const double deviation = floor + fraction * (resistance < 0 ? -resistance : resistance);
    double gain = 0.0;
    for (int block = 0; block < BLOCKS; block++)
        gain += forms[BLOCKS + block] / (deviation * deviation + saturation * head[4] * forms[block]);
    scores[place] = penalty[fresh] * gain;
}

// Interleave one lane's band of rows from `top`, which runs from column `top` to the end, into the upper triangle,
// or add it there.
extern "C" __global__ void store_band(double* tables, const int64* row_start, const double* band, int64 top,
                                      int64 height, int64 width, int64 lane, int64 add) {
    const int64 row = THREAD / width, column = THREAD % width;
    if (row >= height || column < row) return;
    double* entry = tables + (row_start[top + row] + top + column) * (2 * BLOCKS) + lane;
    *entry = add ? *entry + band[THREAD] : band[THREAD];
}
