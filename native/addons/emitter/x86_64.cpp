#include "emitter/assembler.hpp"

namespace pfm::evaluation {
namespace {

constexpr int kBroadcast = 0x19;  // like fused products, in the opcode map 0F38 and not 0F
constexpr int kCompare = 0xc2, kMask = 1;
constexpr int kRcx = 1, kRdx = 2, kRsi = 6;  // the fourth, third and second argument

int bit(int value, int place) { return value >> place & 1; }

}  // namespace

void Assembler::put(std::initializer_list<int> bytes) {
  for (const int byte : bytes) bytes_.push_back(static_cast<std::uint8_t>(byte));
}

void Assembler::prologue(const double* constants) {
  put({0xf3, 0x0f, 0x1e, 0xfa});                          // endbr64
  put({0x53, 0x55, 0x41, 0x55, 0x41, 0x56, 0x41, 0x57});  // push rbx, rbp, r13, r14, r15
  put({0x48, 0x89, 0xfb, 0x48, 0x89, 0xf5});              // rbx = rdi, rbp = rsi
  put({0x49, 0x89, 0xd6, 0x49, 0x89, 0xcd});              // r14 = rdx, r13 = rcx
  put({0x49, 0xbf});                                      // r15 = constants
  put_integer(reinterpret_cast<std::uintptr_t>(constants), 8);
}

void Assembler::epilogue() {
  put({0x41, 0x5f, 0x41, 0x5e, 0x41, 0x5d, 0x5d, 0x5b, 0xc3});  // pop them again, and return
}

// A one-byte displacement counts in units.
void Assembler::address(int reg, Base base, int offset, int unit) {
  const bool is_short = offset / unit < 128;
  put({(is_short ? 0x40 : 0x80) | (reg & 7) << 3 | (base & 7)});
  is_short ? put({offset / unit}) : put_integer(offset, 4);
}

// The packed-double form of an instruction, with an EVEX, a VEX or a legacy prefix.
void Assembler::encode(int opcode, int reg, int source, Operand last, Form form) {
  const int other = last.is_memory ? last.base : last.index,
            map = form == kBroadcastLoad || form == kFused ? 2 : 1;
  const bool is_constant = last.is_memory && last.base == kConstants;
  const int size = sizeof(double) * (is_constant ? kConstantCopies : kLanes);
  if constexpr (kLanes == 8) {
    const int extensions =
        bit(reg, 3) << 7 | bit(other, 4) << 6 | bit(other, 3) << 5 | bit(reg, 4) << 4;
    const int spreads = is_constant && form != kBroadcastLoad;
    put({0x62, (extensions ^ 0xf0) | map, 0x85 | (~source & 15) << 3,
         0x40 | spreads << 4 | !bit(source, 4) << 3 | (form == kMasked ? 0x80 | kMask : 0)});
  } else if constexpr (kLanes == 4) {
    put({0xc4, ((bit(reg, 3) << 7 | bit(other, 3) << 5) ^ 0xe0) | map,
         (form == kFused) << 7 | 0x05 | (~source & 15) << 3});
  } else {
    put({0x66, 0x40 | bit(reg, 3) << 2 | bit(other, 3), 0x0f});
  }
  put({opcode});
  if (last.is_memory) {
    address(reg, last.base, last.index * size, kLanes == 8 ? size : 1);
  } else {
    put({0xc0 | (reg & 7) << 3 | (other & 7)});
  }
}

void Assembler::load(int to, Operand from) {
  const bool spreads = kConstantCopies == 1 && from.is_memory && from.base == kConstants;
  encode(spreads ? kBroadcast : int{kLoad}, to, 0, from, spreads ? kBroadcastLoad : kPlain);
}

void Assembler::store(Operand to, int from) { encode(kStore, from, 0, to); }
void Assembler::square_root(int to, int from) { encode(kSqrt, to, 0, Operand::in_register(from)); }

void Assembler::combine(Opcode opcode, int to, int a, Operand b) {
  if (kLanes == 2 && to != a) load(to, Operand::in_register(a));  // SSE2 overwrites an operand
  encode(opcode, to, a, b);
}

void Assembler::fuse(Fused kind, Order order, int to, int a, Operand b) {
  encode(kind + order, to, a, b, kFused);
}

void Assembler::select(Comparison comparison, int to, int a, Operand b, int c) {
  if constexpr (kLanes == 8) {
    encode(kCompare, kMask, a, b);
    put({comparison});
    encode(kLoad, to, 0, Operand::in_register(c), kMasked);
  } else {
    combine(static_cast<Opcode>(kCompare), to, a, b);
    put({comparison});
    combine(kAnd, to, to, Operand::in_register(c));
  }
}

void Assembler::call_apply(int operation, Operand a, Operand b, Operand result) {
  const auto point = [&](int reg, Operand at) {
    put({0x48 | bit(at.base, 3), 0x8d});  // lea
    address(reg, at.base, at.index * static_cast<int>(sizeof(Vec)), 1);
  };
  put({0xbf});  // edi = operation
  put_integer(operation, 4);
  point(kRsi, a);
  point(kRdx, b);
  point(kRcx, result);
  put({0x4d, 0x89, 0xe8});        // r8 = r13
  put({0x41, 0xff, 0x55, 0x00});  // call [r13]
}

}  // namespace pfm::evaluation
