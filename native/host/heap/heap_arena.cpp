#include "heap/heap_arena.hpp"

namespace pfm {
namespace {

constexpr std::align_val_t kAlignment{kCacheLine};
constexpr std::size_t kSharedBlock = 1 << 15;
#if defined(__SANITIZE_ADDRESS__)
constexpr bool kSharesBlocks = false;  // so that each array has its own guards
#else
constexpr bool kSharesBlocks = true;
#endif

}  // namespace

void HeapArena::Release::operator()(char* block) const { ::operator delete(block, kAlignment); }

char* HeapArena::new_block(std::size_t bytes) {
  blocks_.emplace_back().reset(static_cast<char*>(::operator new(bytes, kAlignment)));
  return blocks_.back().get();
}

void* HeapArena::take(std::size_t bytes) {
  const std::size_t whole = (bytes + kCacheLine - 1) / kCacheLine * kCacheLine;
  taken_ += whole;
  if (!kSharesBlocks || whole > kSharedBlock / 8) return new_block(bytes);
  if (whole >= left_) {
    next_ = new_block(kSharedBlock);
    left_ = kSharedBlock;
  }
  left_ -= whole;
  return std::exchange(next_, next_ + whole);
}

}  // namespace pfm
