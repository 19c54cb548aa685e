// The GPU's twins of the kernels in this folder, whose Python files describe the arguments. The first argument is the
// number of threads. No kernel uses shared memory or synchronises, so the same source builds for the host, where the
// tests run it.

typedef long long int64;
#define KERNEL extern "C" __global__ void
#define THREAD(name)                                                \
    const int64 name = (int64)blockIdx.x * blockDim.x + threadIdx.x; \
    if (name >= threads) return
#define BANNED 5
#define NO_SCORE -1e308
#define MOST_BLOCKS 4

// gathering.py: a thread for each entry of the result.

template <typename In, typename Out>
__device__ void sum_rows(int64 threads, const int64* starts, const int64* terms, const double* weights,
                         const In* matrix, int64 width, Out* out) {
    THREAD(at);
    const int64 row = at / width, column = at % width;
    double total = 0.0;
    for (int64 entry = starts[row]; entry < starts[row + 1]; entry++)
        total += weights[entry] * matrix[terms[entry] * width + column];
    out[at] = (Out)total;
}

#define SUM_ROWS(name, In, Out)                                                                                  \
    KERNEL name(int64 threads, const int64* starts, const int64* terms, const double* weights, const In* matrix, \
                int64 width, Out* out) {                                                                         \
        sum_rows(threads, starts, terms, weights, matrix, width, out);                                           \
    }
SUM_ROWS(sum_rows_ff, float, float)
SUM_ROWS(sum_rows_fd, float, double)
SUM_ROWS(sum_rows_df, double, float)
SUM_ROWS(sum_rows_dd, double, double)

// factors.py: two kernels take a step of every table's factorisation. The table is the last index of all but itself.

KERNEL choose_pivots(int64 threads, int64 size, double tolerance, const double* left, const double* inverses,
                     int64* pivots, double* scales) {
    THREAD(table);
    int64 pivot = 0;
    double worst = tolerance;
    for (int64 x = 0; x < size; x++) {
        const double share = left[x * threads + table] * inverses[x * threads + table];
        pivot = share > worst ? x : pivot;
        worst = share > worst ? share : worst;
    }
    pivots[table] = pivot;
    scales[table] = worst > tolerance ? 1.0 / sqrt(left[pivot * threads + table]) : 0.0;
}

KERNEL pivot_rows(int64 threads, int64 size, int64 rank, const double* tables, const int64* pivots,
                  const double* scales, double* left, double* factor) {
    THREAD(at);
    const int64 count = threads / size, table = at % count, pivot = pivots[table], stride = threads + count;
    double value = tables[(table * size + pivot) * size + at / count];
    for (int64 earlier = 0; earlier < rank; earlier++)
        value -= factor[earlier * stride + pivot * count + table] * factor[earlier * stride + at];
    value *= scales[table];
    factor[rank * stride + at] = value;
    left[at] -= value * value;
}

// A thread for each table and column. Widths are multiples of 8, so four floats load at once.

struct alignas(16) Four {
    float lane[4];
};

template <typename Out>
__device__ void add_forms(int64 threads, const float* values, const int64* starts, const int64* widths,
                          const int64* arrays, const double* scales, int64 count, int64 columns, Out* out) {
    THREAD(at);
    const int64 table = at / columns, width = widths[table] / 4;
    const Four* vectors = (const Four*)(values + starts[table]);
    double sum = 0.0;
    for (int64 i = at % columns; i < count; i += columns) {
        float form = 0.0f;
        for (int64 j = 0; j < width; j++) {
            const Four a = vectors[arrays[4 * i] * width + j], b = vectors[arrays[4 * i + 1] * width + j];
            const Four m = vectors[arrays[4 * i + 2] * width + j], n = vectors[arrays[4 * i + 3] * width + j];
            for (int k = 0; k < 4; k++) form += (a.lane[k] - b.lane[k]) * (m.lane[k] - n.lane[k]);
        }
        sum += scales[i] * form;
    }
    out[at] += (Out)sum;
}

#define ADD_FORMS(name, Out)                                                                                       \
    KERNEL name(int64 threads, const float* values, const int64* starts, const int64* widths, const int64* arrays, \
                const double* scales, int64 count, int64 columns, Out* out) {                                      \
        add_forms(threads, values, starts, widths, arrays, scales, count, columns, out);                           \
    }
ADD_FORMS(add_forms_f, float)
ADD_FORMS(add_forms_d, double)

// fields.py: a thread for each point and source.

KERNEL weighted_fields(int64 threads, int64 first, int64 sides, int64 sources, int64 planar, int64 functions,
                       int64 unknowns, double lowest, double highest, double step, const double* poles,
                       const double* strengths, const double* bessel, const double* places, const double* scales,
                       const int64* starts, const int64* dofs, const double* shapes, const double* wavenumbers,
                       const float* secondary, double* rows) {
    THREAD(at);
    const int64 p = first + at / sources, s = at % sources;
    for (int64 number = 0; number < starts[p + 1] - starts[p]; number++) {
        const double k = wavenumbers[2 * number];
        double field[3] = {0.0, 0.0, 0.0};
        for (int64 side = 0; side < sides; side++) {
            double offset[3], square = 0.0;
            for (int axis = 0; axis < 3; axis++) {
                offset[axis] = places[3 * p + axis] - poles[(3 * side + axis) * sources + s];
                square += offset[axis] * offset[axis];
            }
            if (square == 0.0) continue;
            const double strength = strengths[side * sources + s];
            double slope = -strength / (square * sqrt(square));
            if (planar) {
                const double place = fmax(0.0, (0.5 * log(k * k * square) - lowest) / step);
                if (place >= (highest - lowest) / step) continue;
                const double* below = bessel + 2 * (int64)place;
                const double share = place - (int64)place;
                field[1] += strength * (below[0] + share * (below[2] - below[0]));
                slope = -strength * (below[1] + share * (below[3] - below[1])) / square;
            }
            for (int axis = 0; axis < 3; axis++) field[axis] += slope * offset[axis];
        }
        for (int64 f = 0; f < functions; f++) {
            const double value = secondary[(number * unknowns + dofs[p * functions + f]) * sources + s];
            for (int axis = 0; axis < 3; axis++) field[axis] += shapes[(3 * p + axis) * functions + f] * value;
        }
        if (planar) field[1] *= k;
        const double scale = sqrt(wavenumbers[2 * number + 1]) * scales[p];
        for (int axis = 0; axis < 3; axis++)
            rows[(3 * (starts[p] - starts[first] + number) + axis) * sources + s] = scale * field[axis];
    }
}

// tables.py. An entry holds V and then U, each for every symmetry block.

__device__ inline double pair_sign(int pair) { return (pair == 0 || pair == 3) ? 1.0 : -1.0; }

__device__ inline double character(int mirror, int block) {
    const int shared = mirror & block & 3;
    return (shared == 1 || shared == 2) ? -1.0 : 1.0;
}

__device__ inline const double* entry_of(const double* tables, const int64* row_start, int64 blocks, int first,
                                         int second) {
    const int p = first >> 2, q = second >> 2;
    return tables + (row_start[p < q ? p : q] + (p < q ? q : p)) * 2 * blocks;
}

__device__ inline void array_forms(const double* tables, const int64* row_start, int64 blocks, const int* codes,
                                   double* v, double* u) {
    for (int block = 0; block < MOST_BLOCKS; block++) v[block] = u[block] = 0.0;
    for (int j = 0; j < 4; j++)
        for (int k = 0; k <= j; k++) {
            const double* entry = entry_of(tables, row_start, blocks, codes[j], codes[k]);
            for (int block = 0; block < MOST_BLOCKS; block++) {
                if (block >= blocks) continue;
                const double sign = (j == k ? 1.0 : 2.0) * pair_sign(j) * pair_sign(k);
                v[block] += sign * character(codes[j] ^ codes[k], block) * entry[block];
                u[block] += sign * character(codes[j] ^ codes[k], block) * entry[blocks + block];
            }
        }
}

// A thread for each bit of each of the words.
KERNEL score_words(int64 threads, const double* tables, const int64* row_start, const int* codes,
                   const double* resistances, const double* floors, const int64* status, const double* penalty,
                   const short* heads, const int64* masks, int64 blocks, int64 electrodes, double fraction,
                   double saturation, const int64* words, double* scores) {
    THREAD(at);
    const int64 word = words[at >> 6];
    const int bit = at & 63;
    scores[at] = NO_SCORE;
    if (!(((unsigned long long)masks[word] >> bit) & 1)) return;
    const short* head = heads + 5 * word;
    const int a = head[0], b = head[1], m = head[2], n = head[3] + bit;
    const int64 fresh = status[a] + status[b] + status[m] + status[n];
    if (fresh >= BANNED) return;
    const int64 pairs[4] = {a * electrodes + m, a * electrodes + n, b * electrodes + m, b * electrodes + n};
    const int own[4] = {codes[pairs[0]], codes[pairs[1]], codes[pairs[2]], codes[pairs[3]]};
    double v[MOST_BLOCKS], u[MOST_BLOCKS], resistance = 0.0, gain = 0.0;
    array_forms(tables, row_start, blocks, own, v, u);
    for (int j = 0; j < 4; j++) resistance += pair_sign(j) * resistances[pairs[j]];
    const double deviation = fmax(fmax(floors[a], floors[b]), fmax(floors[m], floors[n])) + fraction * fabs(resistance);
    for (int block = 0; block < MOST_BLOCKS; block++)
        gain += u[block] / (deviation * deviation + saturation * head[4] * v[block]);
    scores[at] = penalty[fresh] * gain;
}

KERNEL quadratic_forms(int64 threads, const double* tables, const int64* row_start, int64 blocks, const int* codes,
                       double* forms) {
    THREAD(i);
    double v[MOST_BLOCKS], u[MOST_BLOCKS];
    array_forms(tables, row_start, blocks, codes + 4 * i, v, u);
    for (int block = 0; block < blocks; block++) {
        forms[2 * i * blocks + block] = v[block];
        forms[(2 * i + 1) * blocks + block] = u[block];
    }
}

KERNEL store_tile(int64 threads, double* tables, const int64* row_start, const double* tile, int64 lanes, int64 height,
                  int64 width, int64 top, int64 left, int64 add) {
    THREAD(at);
    const int64 lane = at % lanes, column = at / lanes % width, row = at / lanes / width;
    if (left + column < top + row) return;
    double* entry = tables + (row_start[top + row] + left + column) * lanes + lane;
    const double value = tile[(lane * height + row) * width + column];
    *entry = add ? *entry + value : value;
}

// pool.py. After the scores and their argmax, four kernels take one step, or do nothing if no array has a score.

#define STATE \
    double *changes, double *variances, const int *electrodes, const int64 *images, int64 *status, \
        const double *penalty, int64 *readings
#define CHOICE \
    const double *scores, const int64 *pick, const int *codes, int64 blocks, int64 entries, int64 step, double *history

// Return cᵀx in one block, for an x of (rows, blocks).
__device__ inline double along_array(const double* x, const int* codes, int64 blocks, int block) {
    double sum = 0.0;
    for (int j = 0; j < 4; j++) sum += pair_sign(j) * character(codes[j], block) * x[(codes[j] >> 2) * blocks + block];
    return sum;
}

KERNEL pool_scores(int64 threads, STATE, int64 adding, int64 limit, double least, double* scores) {
    THREAD(i);
    double score = changes[i] / images[i];
    if (adding) {
        int64 fresh = 0;
        for (int j = 0; j < 4; j++) fresh += status[electrodes[4 * i + j]];
        score *= penalty[fresh];
    }
    const bool allowed = adding ? variances[i] > 0 && *readings + images[i] <= limit : variances[i] < 0 && *readings > limit;
    scores[i] = allowed && score > least ? score : NO_SCORE;
}

// cᵀa and cᵀh of each earlier step.
KERNEL pool_overlaps(int64 threads, CHOICE, double* along) {
    THREAD(at);
    along[at] = along_array(history + at / blocks * entries, codes + 4 * *pick, blocks, at % blocks);
}

// Vc and Uc, from the round's first tables and its earlier steps.
KERNEL pool_column(int64 threads, CHOICE, const double* tables, const int64* row_start, const double* alphas,
                   const double* along, double* column) {
    THREAD(at);
    if (scores[*pick] == NO_SCORE) return;
    const int block = at % blocks, row = at / blocks;
    double v = 0.0, u = 0.0;
    for (int j = 0; j < 4; j++) {
        const int code = codes[4 * *pick + j];
        const double* entry = entry_of(tables, row_start, blocks, code, 4 * row);
        v += pair_sign(j) * character(code, block) * entry[block];
        u += pair_sign(j) * character(code, block) * entry[blocks + block];
    }
    for (int64 past = 0; past < step; past++) {
        const double a = history[2 * past * entries + at], h = history[(2 * past + 1) * entries + at];
        const double along_a = along[2 * past * blocks + block], along_h = along[(2 * past + 1) * blocks + block];
        v -= alphas[past * blocks + block] * along_a * a;
        u -= along_h * a + along_a * h;
    }
    column[at] = v;
    column[entries + at] = u;
}

// This step's a, h and α.
KERNEL pool_step(int64 threads, CHOICE, const double* column, const double* variances, double* alphas) {
    THREAD(at);
    if (scores[*pick] == NO_SCORE) return;
    const int block = at % blocks;
    const double alpha = 1.0 / (variances[*pick] + along_array(column, codes + 4 * *pick, blocks, block));
    const double half = 0.5 * alpha * along_array(column + entries, codes + 4 * *pick, blocks, block);
    history[2 * step * entries + at] = column[at];
    history[(2 * step + 1) * entries + at] = alpha * (column[entries + at] - half * column[at]);
    if (at < blocks) alphas[step * blocks + at] = alpha;
}

// Every array's forms and change. The picked array's thread also records the step.
KERNEL pool_update(int64 threads, CHOICE, const double* alphas, double* forms, STATE, const int* mirrors,
                   int64 electrode_count, int64 steps, double* taken) {
    THREAD(i);
    if (scores[*pick] == NO_SCORE) return;
    if (i == *pick) {
        taken[step] = i;
        taken[steps + step] = changes[i];
        *readings += variances[i] > 0 ? images[i] : -images[i];
        variances[i] *= -1;
        for (int j = 0; j < 4 * blocks; j++) status[mirrors[j / 4 * electrode_count + electrodes[4 * i + j % 4]]] = 0;
    }
    double change = 0.0;
    for (int block = 0; block < blocks; block++) {
        const double x = along_array(history + 2 * step * entries, codes + 4 * i, blocks, block);
        const double y = along_array(history + (2 * step + 1) * entries, codes + 4 * i, blocks, block);
        const double v = forms[2 * i * blocks + block] -= alphas[step * blocks + block] * x * x;
        const double u = forms[(2 * i + 1) * blocks + block] -= 2 * x * y;
        change += u / (variances[i] + v);
    }
    changes[i] = change;
}
