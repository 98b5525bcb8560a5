// The arithmetic of plain.hpp, for sizes that are known at run time or at compile time.
//
// A Shape has the members of PlainSizes, which are constants if it is fixed. Every shape does the
// same operations in the same order, but for products with zero, so all give the same bits.
#pragma once

#include "riccati/kernels.hpp"
#include "riccati/plain.hpp"
#include "riccati/problem.hpp"
#include "support/lanes.hpp"

namespace pfm::riccati {

template <typename Shape>
class Plain {
 public:
  static constexpr PlainKernels kernels() { return {&factor, &sweep_back, &sweep_forward}; }

 private:
  // Short loops of a fixed shape are written out, so that their zeros drop.
  template <typename Body>
  static PFM_INLINE void each(int count, Body body) {
    if constexpr (Shape::kIsUnrolled) {
      _Pragma("GCC unroll 32") for (int i = 0; i < count; ++i) body(i);
    } else {
      for (int i = 0; i < count; ++i) body(i);
    }
  }

  struct Entries {
    constexpr Entries() {
      if constexpr (Shape::kIsUnrolled) {
        constexpr int kVariables = Shape::states + Shape::controls;
        for (int e = 0; e < Shape::next_states * kVariables; ++e)
          of_row[e / kVariables] |= std::uint32_t{Shape::kEntries[e] == '1'} << e % kVariables;
      }
    }
    std::uint32_t of_row[32] = {};
  };
  static constexpr Entries kEntries{};
  static constexpr PlainSizes kFixed = Shape::kFixed;  // or zeros
  static constexpr int kVariables = kFixed.states + kFixed.controls;

  // As for_each_strip. A fixed shape makes only the code that it needs, which compiles far sooner.
  template <int kWidth, int kCol = 0, typename Body>
  static PFM_INLINE void strips([[maybe_unused]] int width, [[maybe_unused]] Body body) {
    if constexpr (!Shape::kIsFixed) {
      for_each_strip<kTileVectors>(width, body);
    } else if constexpr (kCol < kWidth) {
      constexpr int kVectors = std::min(kTileVectors, (kWidth - kCol + kLanes - 1) / kLanes);
      body(Strip<kVectors>(), kCol);
      strips<kWidth, kCol + kVectors * kLanes>(width, body);
    }
  }

  struct Sizes : Shape {
    explicit Sizes(const PlainRun& run) : Shape(run.sizes) {}
    int variables() const { return this->states + this->controls; }
    int stride() const { return padded(variables()); }
    int constraints() const { return this->next_states + this->general_rows; }
    // Of the stage's dense rows.
    bool may_have(int i, int j, int count = 1) const {
      if constexpr (Shape::kIsUnrolled) {
        return i >= this->next_states || (kEntries.of_row[i] >> j & ((1 << count) - 1));
      } else {
        return true;
      }
    }
  };

  // out = start + left' right, on rows that are each `stride` long but for those of out. A null
  // start is zero.
  struct Product {
    const double *start, *left, *right;
    int left_stride, stride, terms;
    double* out;
    int out_stride;
  };

  template <int kRows, int kVectors, typename Has>
  static PFM_INLINE Vec tile(const Product& product, int row, int col, Has has) {
    Strip<kVectors> sum[kRows];
    PFM_UNROLL for (int r = 0; r < kRows; ++r) {
      product.start ? sum[r].read(product.start + (row + r) * product.stride + col)
                    : sum[r].clear();
    }
    each(product.terms, [&](int t) PFM_INLINE_LAMBDA {
      const double* const right = product.right + t * product.stride + col;
      PFM_UNROLL for (int r = 0; r < kRows; ++r) {
        const Vec factor = broadcast(product.left[t * product.left_stride + row + r]);
        PFM_UNROLL for (int v = 0; v < kVectors; ++v) {
          if (has(t, row + r, col + v * kLanes))
            sum[r].part[v] = fused(factor, load(right + v * kLanes), sum[r].part[v]);
        }
      }
    });
    Vec largest{};
    PFM_UNROLL for (int r = 0; r < kRows; ++r) {
      sum[r].write(product.out + (row + r) * product.out_stride + col);
      PFM_UNROLL for (int v = 0; v < kVectors; ++v) largest =
          larger(largest, magnitude(sum[r].part[v]));
    }
    return largest;
  }

  // On the rows from `first` to `last`, each `width` long or else up to the diagonal. Returns the
  // largest entries. A fixed shape gives these three as constants too.
  template <int kFirst, int kLast, int kWidth, typename Has>
  static PFM_INLINE Vec multiply(const Product& product, int first, int last, int width, Has has) {
    Vec largest{};
    if constexpr (!Shape::kIsFixed) {
      for (int row = first; row < last; row += kTile) {
        const int rows = std::min(kTile, last - row);
        strips<0>(width ? width : row + rows, [&](auto strip, int col) PFM_INLINE_LAMBDA {
          constexpr int kVectors = sizeof strip / sizeof(Vec);
          largest = larger(largest, rows == 4   ? tile<4, kVectors>(product, row, col, has)
                                    : rows == 3 ? tile<3, kVectors>(product, row, col, has)
                                    : rows == 2 ? tile<2, kVectors>(product, row, col, has)
                                                : tile<1, kVectors>(product, row, col, has));
        });
      }
    } else if constexpr (kFirst < kLast) {
      constexpr int kRows = std::min(kTile, kLast - kFirst);
      strips<kWidth ? kWidth : kFirst + kRows>(0, [&](auto strip, int col) PFM_INLINE_LAMBDA {
        largest =
            larger(largest, tile<kRows, sizeof strip / sizeof(Vec)>(product, kFirst, col, has));
      });
      largest = larger(largest,
                       multiply<kFirst + kRows, kLast, kWidth>(product, first, last, width, has));
    }
    return largest;
  }

  // Entries that the pattern lacks stay zero from one stage to the next.
  static PFM_INLINE void spread_hessian(const Sizes& sizes, const PlainRun& run,
                                        const PlainStage& stage, const PlainFactorisation& work,
                                        double* dense) {
    const int stride = sizes.stride();
    const double* const diagonal = work.diagonal + stage.variable_offset;
    const int* const source = work.hessian_source + stage.hessian_values;
    const double* const values = work.hessian;
    // The diagonal comes first, in the order of the dense rows.
    const Spot* spot = run.hessian.data();
    each(sizes.variables(), [&](int j) PFM_INLINE_LAMBDA {
      const double damping = diagonal[j < sizes.states ? sizes.controls + j : j - sizes.states];
      dense[j * stride + j] =
          damping + (spot[j].target ? value_at(values, source[spot[j].entry]) : 0);
    });
    for (spot += sizes.variables(); spot != run.hessian.end(); ++spot)
      dense[spot->target] = value_at(values, source[spot->entry]);
  }

  // Turns the controls' rows in `right` into -d_j l_j, from the last control to the first.
  static PFM_INLINE bool eliminate(const Sizes& sizes, const PlainStage& stage, double* right,
                                   PlainFactorisation& work) {
    const int stride = sizes.stride(), controls = sizes.controls;
    double* const lower = stage.rows + sizes.constraints() * stride;
    bool is_definite = true;
    each(controls, [&](int done) PFM_INLINE_LAMBDA {
      if (!is_definite) return;
      const int j = controls - 1 - done, place = sizes.states + j;
      const double entry = right[j * stride + place];
      double pivot = entry;
      each(done, [&](int i) PFM_INLINE_LAMBDA {
        const int at = (controls - 1 - i) * stride + place;
        pivot = fused(broadcast(lower[at]), broadcast(right[at]), broadcast(pivot))[0];
      });
      if (!(pivot > 0 && pivot > work.pivot_tolerance * entry)) {
        work.last_pivot = pivot;
        is_definite = false;
        return;
      }
      const double inverse = stage.inverse_pivot[j] = 1 / pivot;
      each((place + kLanes - 1) / kLanes, [&](int v) PFM_INLINE_LAMBDA {
        const int col = v * kLanes;
        Vec row = load(right + j * stride + col);
        each(done, [&](int i) PFM_INLINE_LAMBDA {
          const int at = (controls - 1 - i) * stride;
          row = fused(broadcast(lower[at + place]), load(right + at + col), row);
        });
        row = first_lanes(row, place - col);
        store(lower + j * stride + col, row * inverse);
        store(right + j * stride + col, -row);
      });
    });
    return is_definite;
  }

  static int factor(const PlainRun& run, PlainFactorisation& work) {
    const Sizes sizes(run);
    const int states = sizes.states, variables = sizes.variables(), next = sizes.next_states;
    const int stride = sizes.stride(), constraints = sizes.constraints();
    // Each row of `right` goes with one of the stage's: P+ F, D^-1 C and -d_j l_j.
    double *const hessian = run.scratch, *const right = hessian + variables * stride;
    clear_row(hessian, variables * stride);
    const auto has_right = [&](int t, int, int col)
                               PFM_INLINE_LAMBDA { return sizes.may_have(t, col, kLanes); };
    const auto has_left = [&](int t, int row, int)
                              PFM_INLINE_LAMBDA { return sizes.may_have(t, row); };
    Vec largest{};
    for (int k = run.count - 1; k >= 0; --k) {
      const PlainStage& stage = run.stages[k];
      const double* const rows = stage.rows;
      spread_hessian(sizes, run, stage, work, hessian);
      multiply<0, kFixed.next_states, kVariables>(
          {nullptr, run.stages[k + 1].cost_to_go, rows, padded(next), stride, next, right, stride},
          0, next, variables, has_right);
      for (int i = next; i < constraints; ++i) {
        const double weight =
            1 / work.inequality_damping[stage.slack_offset + run.general_rows[i - next]];
        for (int col = i * stride; col < (i + 1) * stride; col += kLanes)
          store(right + col, weight * load(rows + col));
      }
      multiply<kFixed.states, kVariables, kVariables>(
          {hessian, rows, right, stride, stride, constraints,
           right + (constraints - states) * stride, stride},
          states, variables, variables, has_left);
      if (!eliminate(sizes, stage, right + constraints * stride, work)) return k + 1;
      largest = larger(largest, multiply<0, kFixed.states, 0>({hessian, rows, right, stride, stride,
                                                               constraints + sizes.controls,
                                                               stage.cost_to_go, padded(states)},
                                                              0, states, 0, has_left));
      mirror_lower_triangle(stage.cost_to_go, padded(states), states);
    }
    work.largest_cost = std::max(work.largest_cost, largest_lane(largest));
    return 0;
  }

  // out(column, sum) gets matrix' x. Two sums halve the chain of dependent additions.
  template <int kWidth, typename Has, typename Out>
  static PFM_INLINE void combine_rows(const double* matrix, int rows, int stride, int width,
                                      const double* x, Has has, Out out) {
    strips<kWidth>(width, [&](auto even, int col) PFM_INLINE_LAMBDA {
      constexpr int kVectors = sizeof even / sizeof(Vec);
      decltype(even) odd;
      even.clear();
      odd.clear();
      const auto add = [&](auto& sum, int i) PFM_INLINE_LAMBDA {
        PFM_UNROLL for (int v = 0; v < kVectors; ++v) {
          if (has(i, col + v * kLanes))
            sum.part[v] =
                fused(broadcast(x[i]), load(matrix + i * stride + col + v * kLanes), sum.part[v]);
        }
      };
      each(rows / 2, [&](int i) PFM_INLINE_LAMBDA { add(even, 2 * i), add(odd, 2 * i + 1); });
      if (rows % 2) add(even, rows - 1);
      PFM_UNROLL for (int v = 0; v < kVectors; ++v)
          out(col + v * kLanes, even.part[v] + odd.part[v]);
    });
  }

  template <typename Out>
  static PFM_INLINE void find_costate(const Sizes& sizes, const PlainStage& next,
                                      const double* state, Out out) {
    const int size = sizes.next_states;
    combine_rows<kFixed.next_states>(
        next.cost_to_go, size, padded(size), size, state, [](int, int) { return true; },
        [&](int col, Vec sum) PFM_INLINE_LAMBDA { out(col, sum + load(next.linear_cost + col)); });
  }

  static void sweep_back(const PlainRun& run, const PlainSolve& work) {
    const Sizes sizes(run);
    const int states = sizes.states, controls = sizes.controls, stride = sizes.stride();
    double* const costate = run.scratch;
    for (int k = run.count - 1; k >= 0; --k) {
      const PlainStage& stage = run.stages[k];
      find_costate(sizes, run.stages[k + 1], work.residuals + stage.dynamics_row,
                   [&](int col, Vec sum) PFM_INLINE_LAMBDA { store(costate + col, sum); });
      // The entries of the controls stay behind those of p, where nothing else reads them.
      double* const gradient = stage.linear_cost;
      const double* const given = work.gradient + stage.variable_offset;
      combine_rows<kVariables>(
          stage.rows, sizes.next_states, stride, sizes.variables(), costate,
          [&](int i, int col) PFM_INLINE_LAMBDA { return sizes.may_have(i, col, kLanes); },
          [&](int col, Vec sum) PFM_INLINE_LAMBDA {
            Vec given_part = load_lanes(given, controls + col, 0, states - col);
            if (col + kLanes > states)
              given_part += load_lanes(given, col - states, states - col, states + controls - col);
            store(gradient + col, sum + given_part);
          });
      each(controls, [&](int done) PFM_INLINE_LAMBDA {
        const int j = controls - 1 - done;
        const double* const lower = stage.rows + (sizes.constraints() + j) * stride;
        const double slope = -gradient[states + j];
        stage.offset[j] = slope * stage.inverse_pivot[j];
        each((states + j + kLanes - 1) / kLanes, [&](int v) PFM_INLINE_LAMBDA {
          double* const gradient_part = gradient + v * kLanes;
          store(gradient_part,
                fused(broadcast(slope), load(lower + v * kLanes), load(gradient_part)));
        });
      });
    }
  }

  static void sweep_forward(const PlainRun& run, const PlainSolve& work) {
    const Sizes sizes(run);
    const int states = sizes.states, controls = sizes.controls, next = sizes.next_states;
    const int stride = sizes.stride(), vectors = (sizes.variables() + kLanes - 1) / kLanes;
    double* const w = run.scratch;
    for (int k = 0; k < run.count; ++k) {
      const PlainStage& stage = run.stages[k];
      double* const step = work.step + stage.variable_offset;
      each(vectors, [&](int v) PFM_INLINE_LAMBDA {
        const int col = v * kLanes;
        const Vec state_part =
            col < states ? first_lanes(load(work.state + col), states - col) : Vec{};
        store(w + col, state_part);
        if (col < states) store_lanes(step + controls + col, state_part, states - col);
      });
      const double* const lower = stage.rows + sizes.constraints() * stride;
      each(controls, [&](int j) PFM_INLINE_LAMBDA {
        Vec sum{};
        each((states + kLanes - 1) / kLanes, [&](int v) PFM_INLINE_LAMBDA {
          sum = fused(load(lower + j * stride + v * kLanes), load(w + v * kLanes), sum);
        });
        Vec control = broadcast(stage.offset[j] - sum_of_lanes(sum));
        each(j, [&](int i) PFM_INLINE_LAMBDA {
          control = fused(broadcast(-lower[j * stride + states + i]), broadcast(step[i]), control);
        });
        step[j] = control[0];
      });
      each(controls, [&](int j) PFM_INLINE_LAMBDA {
        const int lane = (states + j) % kLanes;
        double* const target = w + states + j - lane;
        store(target, with_lane(load(target), lane, step[j]));
      });
      each((next + kLanes - 1) / kLanes, [&](int group) PFM_INLINE_LAMBDA {
        const int first = group * kLanes;
        Vec sums[kLanes] = {};
        each(vectors, [&](int v) PFM_INLINE_LAMBDA {
          const Vec step_part = load(w + v * kLanes);
          PFM_UNROLL for (int r = 0; r < kLanes; ++r) {
            const int i = first + r;
            if (!Shape::kIsUnrolled || (i < next && sizes.may_have(i, v * kLanes, kLanes)))
              sums[r] = fused(load(stage.rows + i * stride + v * kLanes), step_part, sums[r]);
          }
        });
        store(work.state + first,
              sums_of_lanes(sums) +
                  load_lanes(work.residuals, stage.dynamics_row + first, 0, next - first));
      });
      find_costate(sizes, run.stages[k + 1], work.state, [&](int col, Vec sum) PFM_INLINE_LAMBDA {
        store_lanes(work.multipliers + stage.dynamics_row + col, sum, next - col);
      });
    }
  }
};

// Generated code adds kEntries, as in SpecialKernels. An unrolled shape has at most 32 variables.
template <int kStates, int kControls, int kNextStates, int kGeneralRows, bool kUnrolls>
struct FixedShape {
  static constexpr int states = kStates, controls = kControls, next_states = kNextStates,
                       general_rows = kGeneralRows;
  static constexpr bool kIsFixed = true, kIsUnrolled = kUnrolls;
  static constexpr PlainSizes kFixed{states, controls, next_states, general_rows};
  explicit FixedShape(const PlainSizes&) {}
};

template <typename Shape>
constexpr SpecialKernels special_kernels() {
  return {Shape::kFixed, Shape::kEntries, Plain<Shape>::kernels()};
}

}  // namespace pfm::riccati
