// Differentiates each distinct element once, and adds its kernels and terms to the NLP.
#pragma once

#include "model/terms.hpp"
#include "symbolic/derivatives.hpp"
#include "symbolic/shape.hpp"
#include "symbolic/sharing.hpp"
#include "symbolic/sums.hpp"

namespace pfm::symbolic {

// A row for each instance.
template <typename T>
struct Rows {
  T at(int row, int col) const { return items[std::size_t{1} * row * width + col]; }
  // Appends the other's rows, with the columns in this order.
  void add(const Rows& other, const Ints& order, int count) {
    width = length(order);
    for (int row = 0; row < count; ++row) {
      for (const int col : order) items.push_back(other.at(row, col));
    }
  }
  int width = 0;
  std::vector<T> items;
};

// The place of a term's value is known only once its element is added. Until then a ticket stands
// for it: a number below kNoSource that can be used as a source.
struct Instances {
  int count = 0;
  Rows<int> sources;       // the place in memory of each leaf that is no constant
  Rows<double> constants;  // the value of each leaf that is one
  Rows<int> rows, tickets;
};

bool is_same_everywhere(const Instances& uses, int leaf);

// Without one, the elements get no kernels at all.
enum class Hessian { kExact, kGaussNewton, kQuasiNewton, kNone };

// Memory holds the variables, a weight for each row and for the objective, the parameters, and then
// whatever is reserved.
class Assembly {
 public:
  // A graph for many instances, with the place in memory of each of its inputs.
  struct Kernel {
    Graph graph;
    int count;
    Rows<int> gather{};
    Ints variables{}, weights{}, outputs{}, terms{};
  };
  struct Placed {
    Rows<int> sources;
    Reals weights;
  };

  Assembly(Library& library, int variable_count, int row_count, int parameters, Hessian model);

  int reserve(std::int64_t count);
  int store(double value);
  // The tickets are the one that is returned, and those below it.
  int new_tickets(int count);

  struct Request {
    int event;
    std::vector<Weighted> results;
  };

  // Computes the results at the event, and says where they are for each of these instances.
  Placed evaluate(int event, Kernel& kernel, const std::vector<Weighted>& results,
                  const Ints& instances, bool is_worth_compiling = true);
  // Computes the shape's outputs at the event, and returns where they are.
  Rows<int> add_values(int event, const Shape& shape, const Instances& uses);
  // Lays them out in a row, lanes() apart, once a solve. Returns where each row starts.
  Ints add_array(const Shape& shape, const Instances& uses);
  // `is_vectorised` is as in pfm_builder_finish.
  void add_element(const Shape& shape, const Instances& uses, bool is_vectorised);
  // After all elements, whose results these read.
  void add_formula(const Formula& formula, const Instances& uses, const Reals& weights);
  void finish();

  const int variables, rows, parameters_at, inputs;
  int memory_size;
  Ints stored_places;
  Reals stored_values;
  evaluation::Terms values, jacobian, hessian;
  Ints elements;  // for a quasi-Newton Hessian, that of each of the Jacobian's terms
  int element_count = 0, shape_count = 0;

 private:
  Kernel kernel_for(const Shape& shape, const Instances& uses, bool has_derivatives);
  // Requests come in the order in which they run. Only the first keeps the user's rounding.
  std::vector<Placed> evaluate_together(Kernel& kernel, const std::vector<Request>& requests,
                                        const Ints& instances, bool is_worth_compiling);
  int add_kernels(const Kernel& kernel, const Sharing& sharing, const Ints& events,
                  const Ints& instances, bool is_worth_compiling);
  int first_place(int offset, int outputs, int instance) const;
  Rows<int> evaluate_values(int event, Kernel& kernel, const Ints& nodes, bool is_worth_compiling);
  void add_jacobian(const Kernel& kernel, const Instances& uses, const std::vector<Entry>& entries,
                    const Placed& placed);
  void add_hessian(const Kernel& kernel, const std::vector<Entry>& entries, const Ints& instances,
                   const Placed& placed);
  int redeem(int source) const;

  Library& library_;
  const Hessian model_;
  Ints ticket_places_;
};

}  // namespace pfm::symbolic
