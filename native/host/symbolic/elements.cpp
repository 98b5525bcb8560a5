#include "symbolic/elements.hpp"

namespace pfm::symbolic {
namespace {

// A node like T / N is computed again in each element that reads it.
constexpr int kWidelyRead = 8, kCheap = 4;
constexpr double kLargeElement = 2000;  // nodes
constexpr int kMostOverlap = 60;  // cone sizes over the group's size, beyond which it stays whole
constexpr int kCommon = 16;       // groups, from which a node says nothing of where a term belongs

class Grouper {
 public:
  Grouper(const Expression& expression, const std::vector<Term>& terms)
      : graph_(expression.graph),
        readers_(expression.readers),
        terms_(terms),
        seen_(graph_.size()) {}

  Lists group_terms() {
    const int count = length(terms_);
    Ints parent = count_up(count), owner(graph_.size(), kNone), pending, cheap;
    std::vector<Size> sizes(count);
    const auto leader = [&](int i) {
      while (parent[i] != i) i = parent[i] = parent[parent[i]];
      return i;
    };
    for (int i = 0; i < count; ++i) {
      for (pending.push_back(terms_[i].node); !pending.empty();) {
        const int node = pending.back();
        pending.pop_back();
        if (!is_inner(node)) continue;
        if (owner[node] == kNone) {
          owner[node] = i;
          sizes[i].add({1, weight_of(node)});
          extend(pending, graph_.operands(node));
        } else if (const int other = leader(owner[node]); other != i) {
          cheap.clear();
          if (readers_[node] >= kWidelyRead && add_cone(node, kCheap, cheap) <= kCheap) continue;
          parent[other] = i;
          sizes[i].add(sizes[other]);
        }
      }
    }
    const Lists connected = group(count, count, leader);
    Lists elements;
    for (int i = 0; i < count; ++i) {
      if (connected[i].empty() || split_chain(connected[i], sizes[i], elements)) continue;
      extend(elements.items, connected[i]);
      elements.close_list();
    }
    return elements;
  }

 private:
  struct Size {
    void add(Size more) { nodes += more.nodes, weight += more.weight; }
    double nodes = 0, weight = 0;
  };

  bool is_inner(int node) const {
    return graph_.varies(node) && !graph_.is(node, Operation::input);
  }
  double weight_of(int node) const {
    return graph_.is(node, Operation::call) ? kCheap + graph_.callee(node).size : 1;
  }

  // Appends the inner nodes that the root is computed from, and returns their weight. It stops soon
  // after that passes `most`.
  double add_cone(int root, double most, Ints& cone) {
    seen_.clear();
    seen_.add(root);
    double weight = weight_of(root);
    cone.push_back(root);
    for (int i = length(cone) - 1; i < length(cone) && weight <= most; ++i) {
      for (const int operand : graph_.operands(cone[i])) {
        if (!is_inner(operand) || !seen_.add(operand)) continue;
        cone.push_back(operand);
        weight += weight_of(operand);
      }
    }
    return weight;
  }

  // Cuts up a group that runs along the horizon, as when neighbouring intervals share f(x_k). Each
  // term joins the part that already computes most of it, or else starts a part.
  bool split_chain(Span<int> members, Size size, Lists& elements) {
    if (size.weight < kLargeElement) return false;
    Lists cones;
    Reals weights;
    for (const int term : members) {
      weights.push_back(add_cone(terms_[term].node, size.weight / 8, cones.items));
      cones.close_list();
      if (8 * weights.back() > size.weight || length(cones.items) > kMostOverlap * size.nodes)
        return false;
    }
    Ints order = count_up(members.size()), part_of(members.size());
    std::stable_sort(order.begin(), order.end(),
                     [&](int a, int b) { return weights[a] > weights[b]; });
    last_link_.resize(graph_.size(), kNone);
    int parts = 0;
    for (const int i : order) {
      part_of[i] = best_part(cones[i], weights[i]);
      if (part_of[i] != kNone) continue;
      part_of[i] = parts++;
      for (const int node : cones[i]) {
        const int earlier = last_link_[node];
        links_.push_back({part_of[i], earlier, earlier == kNone ? 1 : links_[earlier].count + 1});
        last_link_[node] = length(links_) - 1;
      }
    }
    for (const int node : cones.items) last_link_[node] = kNone;
    links_.clear();
    const Lists found = group(
        parts, members.size(), [&](int i) { return part_of[i]; },
        [&](int i) { return members[i]; });
    for (int part = 0; part < parts; ++part, elements.close_list())
      extend(elements.items, found[part]);
    return true;
  }

  int best_part(Span<int> cone, double weight) const {
    std::vector<std::pair<int, double>> shared;
    double common = 0;
    for (const int node : cone) {
      if (last_link_[node] != kNone && links_[last_link_[node]].count >= kCommon) {
        common += weight_of(node);
        continue;
      }
      for (int link = last_link_[node]; link != kNone; link = links_[link].earlier) {
        auto found = std::find_if(shared.begin(), shared.end(), [&](const auto& known) {
          return known.first == links_[link].part;
        });
        if (found == shared.end()) found = shared.insert(found, {links_[link].part, 0});
        found->second += weight_of(node);
      }
    }
    const auto best =
        std::max_element(shared.begin(), shared.end(),
                         [](const auto& a, const auto& b) { return a.second < b.second; });
    return best == shared.end() || 5 * (best->second + common) < 3 * weight ? kNone : best->first;
  }

  // For each node, a list of the parts that compute it.
  struct Link {
    int part, earlier, count;
  };

  const Graph& graph_;
  const Ints& readers_;
  const std::vector<Term>& terms_;
  Marks seen_;
  Ints last_link_;
  std::vector<Link> links_;
};

}  // namespace

Lists group_into_elements(const Expression& expression, const std::vector<Term>& terms) {
  return Grouper(expression, terms).group_terms();
}

}  // namespace pfm::symbolic
