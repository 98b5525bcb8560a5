// The narrowest cut through a band of levels, as a maximum flow (Dinic's method).
#include "structure/graph.hpp"

namespace pfm::structure {
namespace {

class Network {
 public:
  void connect(int from, int to, int capacity) {
    extend(head_, std::initializer_list<int>{to, from});
    extend(room_, std::initializer_list<int>{capacity, 0});
  }

  // Afterwards, `reaches` tells the source's side of the smallest cut.
  void saturate(int nodes, int source, int sink) {
    arcs_ = group(nodes, length(head_), [&](int arc) { return head_[arc ^ 1]; });
    for (find_distances(source); reaches(sink); find_distances(source)) push_all(source, sink);
  }
  bool reaches(int node) const { return distance_[node] >= 0; }

 private:
  void find_distances(int source) {
    distance_.assign(arcs_.size(), -1);
    distance_[source] = 0;
    Ints queue{source};
    for (int i = 0; i < length(queue); ++i) {
      for (const int arc : arcs_[queue[i]]) {
        if (room_[arc] == 0 || reaches(head_[arc])) continue;
        distance_[head_[arc]] = distance_[queue[i]] + 1;
        queue.push_back(head_[arc]);
      }
    }
  }

  // One unit along each shortest path that still has room.
  void push_all(int source, int sink) {
    Ints next = arcs_.start, path;
    for (int node = source;; node = path.empty() ? source : head_[path.back()]) {
      if (node == sink) {
        for (const int arc : path) --room_[arc], ++room_[arc ^ 1];
        path.clear();
      } else if (next[node] < arcs_.start[node + 1]) {
        const int arc = arcs_.items[next[node]];
        if (room_[arc] > 0 && distance_[head_[arc]] == distance_[node] + 1) {
          path.push_back(arc);
        } else {
          ++next[node];
        }
      } else if (path.empty()) {
        return;
      } else {
        distance_[node] = -1;
        path.pop_back();
      }
    }
  }

  Ints head_, room_, distance_;  // arcs come in pairs, each the other's reverse
  Lists arcs_;
};

}  // namespace

// Variable i of the band is an arc of capacity 1, from node i to node count + i.
Cut narrowest_cut(const Graph& graph, const Lists& levels, int first, int last) {
  const Span<int> band = levels.joined(first, last + 1);
  const int count = band.size(), plenty = count + 1, source = 2 * count, sink = source + 1;
  Ints links;
  for (const int j : band) extend(links, graph.links[j]);
  std::sort(links.begin(), links.end());
  links.erase(std::unique(links.begin(), links.end()), links.end());

  Network network;
  Lists touched;
  for (int i = 0; i < count; ++i, touched.close_list()) {
    network.connect(i, count + i, 1);
    if (i < levels[first].size()) network.connect(source, i, plenty);
    if (i >= count - levels[last].size()) network.connect(count + i, sink, plenty);
    for (const int link : graph.links[band[i]]) {
      const int k = std::lower_bound(links.begin(), links.end(), link) - links.begin();
      touched.items.push_back(k);
      network.connect(count + i, sink + 1 + k, plenty);
      network.connect(sink + 1 + k, i, plenty);
    }
  }
  network.saturate(sink + 1 + length(links), source, sink);

  Cut cut;
  const Ints inside = tally(length(links), touched.items);
  Ints is_before(links.size());
  for (int i = 0; i < count; ++i) {
    if (network.reaches(i) && !network.reaches(count + i)) cut.variables.push_back(band[i]);
    for (const int k : touched[i]) {
      // A link that only the band's edge touches lies beyond the end that it touches.
      const bool leaves_band = inside[k] < graph.members[links[k]].size();
      is_before[k] |= network.reaches(count + i) || (leaves_band && i < levels[first].size());
    }
  }
  for (int k = 0; k < length(links); ++k) {
    if (is_before[k]) cut.links_before.push_back(links[k]);
  }
  return cut;
}

}  // namespace pfm::structure
