#pragma once

#include <memory>
#include <vector>

#include "support/arena.hpp"

namespace pfm {

class HeapArena final : public Arena {
 public:
  void* take(std::size_t bytes) override;
  std::size_t taken() const { return taken_; }  // in whole cache lines

 private:
  struct Release {
    void operator()(char* block) const;
  };
  char* new_block(std::size_t bytes);

  std::vector<std::unique_ptr<char, Release>> blocks_;
  char* next_ = nullptr;
  std::size_t left_ = 0, taken_ = 0;
};

}  // namespace pfm
