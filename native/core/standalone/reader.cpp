#include "standalone/reader.hpp"

#include "evaluation/code.hpp"

namespace pfm::standalone {
namespace {

class Reader {
 public:
  Reader(Arena& arena, StoredImage stored, const run::CompiledKernel* functions)
      : arena_(arena), next_(stored), routines_(arena, *next_.words) {
    for (int left = *next_.words++; left > 0; --left) routines_.push_back(read_routine(functions));
  }

  template <typename... Fields>
  void operator()(Fields&... all) {
    (read(all), ...);
  }

 private:
  template <typename Recipe>
  run::Routine* build_next() {
    Recipe recipe{};
    read(recipe);
    return build(arena_, recipe);
  }

  run::Routine* read_routine(const run::CompiledKernel* functions) {
    // clang-format off
    switch (*next_.words++) {
      case kInterpreted: return build_next<run::Listing>();
      case kProduct: return build_next<run::Product>();
      case kSolve: return build_next<run::Solve>();
      case kSelection: return build_next<run::Selection>();
      case kRoot: return build_next<run::Root>();
      case kFlow: return build_next<run::Flow>();
    }
    // clang-format on
    const int number = *next_.words++;
    auto* const code = static_cast<run::Code*>(build_next<run::Listing>());
    if (functions) code->use(functions[number], 0);
    return code;
  }

  template <typename T>
  void read(T& field) {
    if constexpr (std::is_same_v<T, double>) {
      field = *next_.reals++;
    } else if constexpr (std::is_integral_v<T> || std::is_enum_v<T>) {
      field = static_cast<T>(*next_.words++);
    } else if constexpr (std::is_pointer_v<T>) {
      const int number = *next_.words++;
      field = number < 0 ? nullptr : static_cast<T>(routines_[number]);
    } else {
      fields(*this, field);
    }
  }

  template <typename T>
  void read(Span<T>& field) {
    const int count = *next_.words++;
    if constexpr (std::is_same_v<T, int>) {
      field = {std::exchange(next_.ints, next_.ints + count), count};
    } else if constexpr (std::is_same_v<T, double>) {
      field = {std::exchange(next_.reals, next_.reals + count), count};
    } else {
      List<T> items(arena_, count);
      for (int i = 0; i < count; ++i) read(items.emplace_back());
      field = items;
    }
  }

  void read(pfm_ints& field) {
    Span<int> all;
    read(all);
    field = {all.data(), all.size()};
  }

  Arena& arena_;
  StoredImage next_;
  List<const run::Routine*> routines_;
};

}  // namespace

const Image& read_image(Arena& arena, StoredImage stored, const run::CompiledKernel* functions) {
  Image& image = arena.make<Image>();
  Reader(arena, stored, functions)(image);
  return image;
}

}  // namespace pfm::standalone
