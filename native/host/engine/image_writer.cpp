#include "engine/image_writer.hpp"

#include <unordered_map>

#include "evaluation/code.hpp"
#include "heap/given.hpp"
#include "standalone/exported.hpp"
#include "standalone/reader.hpp"

namespace pfm::standalone {
namespace {

// For the block's alignment, the arena itself, and the few structs that hold vectors.
constexpr std::size_t kSpareBytes = 2048;

class Writer {
 public:
  explicit Writer(WrittenImage& out) : out_(out) {}

  template <typename... Fields>
  void operator()(const Fields&... all) {
    (write(all), ...);
  }

  void add_routines(const run::Program& program, Span<int> compiled) {
    std::unordered_map<run::RoutinePointer, int> function_of;
    for (int i = 0; i < compiled.size(); ++i) function_of[program.codes.at(compiled[i])] = i;
    write(length(program.made));
    for (const auto& [recipe, routine] : program.made) {
      if (const auto function = function_of.find(routine); function != function_of.end()) {
        run::Listing listing = std::get<run::Listing>(recipe);
        listing.code = {};
        listing.constants = {};
        (*this)(kCompiled, function->second, listing);
      } else {
        std::visit([&](const auto& chosen) { add_recipe(chosen); }, recipe);
      }
      numbers_.emplace(routine, length(numbers_));
    }
  }

 private:
  void add_recipe(const run::Listing& recipe) { (*this)(kInterpreted, recipe); }
  void add_recipe(const run::Product& recipe) { (*this)(kProduct, recipe); }
  void add_recipe(const run::Solve& recipe) { (*this)(kSolve, recipe); }
  void add_recipe(const run::Selection& recipe) { (*this)(kSelection, recipe); }
  void add_recipe(const run::Root& recipe) { (*this)(kRoot, recipe); }
  void add_recipe(const run::Flow& recipe) { (*this)(kFlow, recipe); }
  void add_recipe(const run::Foreign&) {
    require(false, "what CasADi evaluates cannot be exported");
  }

  template <typename T>
  void write(T field) {
    if constexpr (std::is_same_v<T, double>) {
      out_.reals.push_back(field);
    } else if constexpr (std::is_integral_v<T> || std::is_enum_v<T>) {
      out_.words.push_back(static_cast<int>(field));
    } else if constexpr (std::is_pointer_v<T>) {
      out_.words.push_back(field ? numbers_.at(field) : -1);
    } else {
      fields(*this, field);
    }
  }

  template <typename T>
  void write(Span<T> field) {
    write(field.size());
    if constexpr (std::is_same_v<T, int>) {
      extend(out_.ints, field);
    } else {
      for (const T& item : field) write(item);
    }
  }

  void write(pfm_ints field) { write(span_of(field)); }

  WrittenImage& out_;
  std::unordered_map<run::RoutinePointer, int> numbers_;
};

}  // namespace

WrittenImage::WrittenImage(Image image, const run::Program& program, Span<int> compiled) {
  Writer writer(*this);
  writer.add_routines(program, compiled);
  writer(image);
}

std::size_t WrittenImage::memory_size() const {
  HeapArena arena;
  arena.make<Exported>(arena, read_image(arena, {words.data(), ints.data(), reals.data()}, nullptr),
                       Span<riccati::SpecialKernels>(), nullptr);
  return arena.taken() + kSpareBytes;
}

}  // namespace pfm::standalone
