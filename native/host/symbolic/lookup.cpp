// (a table, indices) -> its entries at them. How that is done depends on what the entries are.
#include "symbolic/callees.hpp"
#include "symbolic/writer.hpp"

namespace pfm::symbolic {
namespace {

class Lookup final : public Callee {
 public:
  Lookup(int entries, int indices) : Callee(entries + indices, indices) {
    reads_given_table = true;
  }

  void write(Writer& writer, Span<int> arguments, int* results) const override {
    Graph& graph = writer.graph;
    Library& library = graph.library();
    const Span<int> entries = arguments.part(0, inputs - outputs),
                    indices = arguments.from(entries.size());
    const auto level_of = [&](Span<int> nodes) {
      Level level = kNumber;
      for (const int node : nodes) level = std::max(level, graph[node].level);
      return level;
    };
    const auto each = [&](auto entry_at) {
      std::transform(indices.begin(), indices.end(), results, entry_at);
    };
    const Level level = level_of(entries);
    if (level_of(indices) == kNumber) {
      each([&](int index) {
        const double at = graph.value(index);
        return entries[at >= 0 && at < entries.size() ? static_cast<int>(at) : 0];
      });
    } else if (level == kNumber) {
      Reals numbers;
      for (const int entry : entries) numbers.push_back(graph.value(entry));
      const int start = graph.number(library.store_table(numbers));
      each([&](int index) { return graph.apply(Operation::fetch, graph.add(start, index)); });
    } else if (level == kParametric && writer.scope == Writer::kBlock) {
      const int start = graph.call(
          library.cached({Library::kArray, entries.size()},
                         [&]() -> const Callee& { return library.make<Array>(entries.size()); }),
          entries);
      const int stride = graph.number(library.lanes());
      each([&](int index) {
        return graph.apply(Operation::recall, graph.add(start, graph.mul(stride, index)));
      });
    } else if (level == kFrozen && writer.scope == Writer::kBlock) {
      Callee::write(writer, arguments, results);  // the parameters may still move them
    } else if (level < kActive) {
      library
          .cached({Library::kSelection, inputs, outputs},
                  [&]() -> const Callee& {
                    return library.make<Primitive>(
                        inputs, outputs, [count = entries.size(), this](Program& to) {
                          return to.make(evaluation::Selection{count, outputs});
                        });
                  })
          .write(writer, arguments, results);
    } else {  // any entry may be the one that gets the derivative
      each([&](int index) {
        int sum = graph.number(0);
        for (int e = 0; e < entries.size(); ++e) {
          const int is_chosen = graph.apply(Operation::eq, index, graph.number(e));
          sum = graph.add(sum, graph.apply(Operation::if_else_zero, is_chosen, entries[e]));
        }
        return sum;
      });
    }
  }
};

}  // namespace

const Callee& define_lookup(Library& library, int entries, int indices) {
  return library.cached({Library::kLookup, entries, indices},
                        [&]() -> const Callee& { return library.make<Lookup>(entries, indices); });
}

}  // namespace pfm::symbolic
