#include "symbolic/graph.hpp"

#include "symbolic/library.hpp"

namespace pfm::symbolic {
namespace {

using Op = Operation;

constexpr int kPollInterval = 1 << 15;  // nodes
constexpr int kMostNodes = 1 << 28, kMostKernelNodes = 1 << 24;

std::uint64_t hash_of(const Node& node) {
  std::uint64_t operands;
  std::memcpy(&operands, node.operand, sizeof operands);
  return mix(mix(static_cast<int>(node.operation), operands), 0);
}

bool are_same(const Node& a, const Node& b) {
  return a.operation == b.operation && a.operand[0] == b.operand[0] && a.operand[1] == b.operand[1];
}

}  // namespace

bool has_derivative(Operation operation, int side) {
  // clang-format off
  switch (operation) {
    case Op::lt: case Op::le: case Op::eq: case Op::ne: case Op::logic_not: case Op::logic_and:
    case Op::logic_or: case Op::fetch: case Op::recall: case Op::sign: case Op::floor: case Op::ceil:
    case Op::frozen: return false;
    case Op::if_else_zero: case Op::surrogate: return side == 1;
    case Op::checked: case Op::copysign: return side == 0;
    default: return true;
  }
  // clang-format on
}

std::vector<char> Graph::cone(Span<int> roots) const {
  std::vector<char> is_inside(size());
  for (const int root : roots) is_inside[root] = true;
  for (int node = largest(roots, kNone); node >= 0; --node) {
    if (!is_inside[node]) continue;
    for (const int operand : operands(node)) is_inside[operand] = true;
  }
  return is_inside;
}

int Graph::push(Node node) {
  if (size() % kPollInterval == kPollInterval - 1) {
    if (size() > (sharing_ == kAll ? kMostKernelNodes : kMostNodes)) throw TooLarge();
    library_->poll();
  }
  has_markers_ |= node.operation == Op::frozen || node.operation == Op::surrogate;
  nodes_.push_back(node);
  return size() - 1;
}

// The slot's node is kNone if there is no match yet, and must then be set.
template <typename Matches>
int& Graph::slot_for(std::uint32_t hash, Matches matches) {
  if (2 * table_load_ >= table_.size()) {
    std::vector<Slot> old(
        std::max<std::size_t>(64, (table_.size() < 1 << 16 ? 4 : 2) * table_.size()), {0, kNone});
    old.swap(table_);
    for (const Slot& slot : old) {
      if (slot.node == kNone) continue;
      std::size_t at = slot.hash;
      while (table_[at &= table_.size() - 1].node != kNone) ++at;
      table_[at] = slot;
    }
  }
  for (std::size_t at = hash;; ++at) {
    Slot& slot = table_[at &= table_.size() - 1];
    if (slot.node == kNone) {
      slot.hash = hash;
      ++table_load_;
      return slot.node;
    }
    if (slot.hash == hash && matches(slot.node)) return slot.node;
  }
}

int Graph::shared(Node node) {
  if (!shares(node.level)) return push(node);
  int& found = slot_for(hash_of(node), [&](int other) { return are_same(nodes_[other], node); });
  return found == kNone ? found = push(node) : found;
}

int Graph::number(double value) {
  Node node{Op::constant, kNumber, {}};
  std::memcpy(node.operand, &value, sizeof value);
  return shared(node);
}

Node Graph::node_for(Operation operation, int a, int b) const {
  Node node{operation, kParametric, {a, b}};
  for (int side = 0; side < 2 && node.operand[side] != kNone; ++side) {
    const Level operand_level = nodes_[node.operand[side]].level;
    node.level = std::max(node.level, operand_level == kActive && !has_derivative(operation, side)
                                          ? kFrozen
                                          : operand_level);
  }
  return node;
}

int Graph::append(Operation operation, int a, int b) { return push(node_for(operation, a, b)); }

int Graph::apply(Operation operation, int a, int b) {
  if (const int simpler = simplified(operation, a, b); simpler != kNone) return simpler;
  if (sharing_ == kAll) {
    if (const int signed_ = with_signs_outside(operation, a, b); signed_ != kNone) return signed_;
    if ((operation == Op::add || operation == Op::mul) && a > b) std::swap(a, b);
  }
  return shared(node_for(operation, a, b));
}

int Graph::simplified(Operation operation, int a, int b) {
  if (operation == Op::assign || (operation == Op::frozen && !is_active(a))) return a;
  if (operation == Op::surrogate) return is_active(b) ? kNone : a;
  const bool has_a = is(a, Op::constant), has_b = b != kNone && is(b, Op::constant);
  if (!has_a && !has_b) return operation == Op::sub && a == b ? number(0) : kNone;
  if (operation == Op::checked) return equals(b, 1) ? a : kNone;
  if (operation == Op::recall) return kNone;
  if (operation == Op::fetch) return number(library_->table_entry(value(a)));
  if (has_a && (has_b || b == kNone)) {
    return number(evaluation::apply_to_scalars(operation, value(a), has_b ? value(b) : 0));
  }
  const int other = has_a ? b : a;
  const double known = value(has_a ? a : b);
  switch (operation) {
    case Op::add:
      return known == 0 ? other : kNone;
    case Op::sub:
      return known != 0 ? kNone : has_a ? neg(b) : a;
    case Op::mul:
      return known == 0 ? number(0) : known == 1 ? other : known == -1 ? neg(other) : kNone;
    case Op::div:
      return known == (has_a ? 0 : 1) ? a : kNone;
    case Op::if_else_zero:
      return known == 0 ? number(0) : has_a ? b : kNone;
    case Op::pow:
      return has_a        ? kNone
             : known == 0 ? number(1)
             : known == 1 ? a
             : known == 2 ? apply(Op::sq, a)
                          : kNone;
    default:
      return kNone;
  }
}

// A negation that moves outwards ends up in a subtraction, or in a term's weight.
int Graph::with_signs_outside(Operation operation, int a, int b) {
  const auto negated = [&](int node) {
    return node != kNone && is(node, Op::neg) ? nodes_[node].operand[0] : kNone;
  };
  const int minus_a = negated(a), minus_b = negated(b);
  switch (operation) {
    case Op::neg:
      return minus_a;
    case Op::sq:
      return minus_a != kNone ? apply(Op::sq, minus_a) : kNone;
    case Op::twice:
      return minus_a != kNone ? neg(apply(Op::twice, minus_a)) : kNone;
    case Op::add:
      if (a == b) return apply(Op::twice, a);
      return minus_b != kNone ? sub(a, minus_b) : minus_a != kNone ? sub(b, minus_a) : kNone;
    case Op::sub:
      return minus_b != kNone ? add(a, minus_b) : minus_a != kNone ? neg(add(minus_a, b)) : kNone;
    case Op::mul:
    case Op::div:
      if (a == b && operation == Op::mul) return apply(Op::sq, a);
      if (minus_a != kNone) return neg(apply(operation, minus_a, b));
      return minus_b != kNone ? neg(apply(operation, a, minus_b)) : kNone;
    default:
      return kNone;
  }
}

int Graph::call(const Callee& called, Span<int> arguments) {
  Level level = kParametric;
  for (const int argument : arguments) level = std::max(level, nodes_[argument].level);
  if (!called.passes_derivatives) level = std::min(level, kFrozen);
  int unshared = kNone;
  int& node =
      !shares(level) ? unshared : slot_for(mix(HashOfInts()(arguments), called.id), [&](int other) {
        return is(other, Op::call) && &callee(other) == &called &&
               std::equal(arguments.begin(), arguments.end(), operands(other).begin());
      });
  if (node != kNone) return node + 1;
  node = push({Op::call, level, {length(callees_), kNone}});
  callees_.push_back(&called);
  extend(arguments_.items, arguments);
  arguments_.close_list();
  for (int i = 0; i < called.outputs; ++i) push({Op::result, level, {node, i}});
  return node + 1;
}

void Graph::clear() {
  nodes_.clear();
  callees_.clear();
  arguments_.items.clear();
  arguments_.start.resize(1);
  table_.clear();
  table_load_ = 0;
  has_markers_ = false;
}

bool Graph::operator==(const Graph& other) const {
  return callees_ == other.callees_ && arguments_.items == other.arguments_.items &&
         std::equal(
             nodes_.begin(), nodes_.end(), other.nodes_.begin(), other.nodes_.end(),
             [](const Node& a, const Node& b) { return are_same(a, b) && a.level == b.level; });
}

std::uint64_t Graph::hash() const {
  std::uint64_t total = HashOfInts()(arguments_.items);
  for (const Node& node : nodes_) total = 31 * total + hash_of(node) + node.level;
  for (const Callee* known : callees_) total = mix(total, known->id);
  return total;
}

}  // namespace pfm::symbolic
