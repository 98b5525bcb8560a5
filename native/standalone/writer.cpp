#include "standalone/writer.hpp"

#include <unordered_map>

#include "evaluation/checks.hpp"
#include "evaluation/code.hpp"
#include "standalone/controller.hpp"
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
        std::visit([&](const auto& own) { add_recipe(own); }, recipe);
      }
      numbers_.emplace(routine, length(numbers_));
    }
  }

 private:
  void add_recipe(const run::Listing& own) { (*this)(kInterpreted, own); }
  void add_recipe(const run::Product& own) { (*this)(kProduct, own); }
  void add_recipe(const run::Solve& own) { (*this)(kSolve, own); }
  void add_recipe(const run::Selection& own) { (*this)(kSelection, own); }
  void add_recipe(const run::Root& own) { (*this)(kRoot, own); }
  void add_recipe(const run::Flow& own) { (*this)(kFlow, own); }
  void add_recipe(const run::Foreign&) {
    require(false, "what CasADi evaluates cannot be exported");
  }

  template <typename T>
  void write(T own) {
    if constexpr (std::is_same_v<T, double>) {
      out_.reals.push_back(own);
    } else if constexpr (std::is_integral_v<T> || std::is_enum_v<T>) {
      out_.words.push_back(static_cast<int>(own));
    } else if constexpr (std::is_pointer_v<T>) {
      out_.words.push_back(own ? numbers_.at(own) : -1);
    } else {
      fields(*this, own);
    }
  }

  template <typename T>
  void write(Span<T> own) {
    write(own.size());
    if constexpr (std::is_same_v<T, int>) {
      extend(out_.ints, own);
    } else {
      for (const T& item : own) write(item);
    }
  }

  void write(pfm_ints own) { write(run::span_of(own)); }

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
  arena.make<Controller>(arena,
                         read_image(arena, {words.data(), ints.data(), reals.data()}, nullptr),
                         Span<riccati::SpecialKernels>());
  return arena.taken() + kSpareBytes;
}

}  // namespace pfm::standalone
