#include "structure/graph.hpp"

#include <unordered_map>

namespace pfm::structure {
namespace {

bool have_common_item(Span<int> a, Span<int> b) {
  if (a.size() > b.size()) std::swap(a, b);
  return std::any_of(a.begin(), a.end(),
                     [&](int item) { return std::binary_search(b.begin(), b.end(), item); });
}

}  // namespace

Graph::Graph(const Incidence& entries, const Ints& kinds, Ints rows_aside, Ints variables_aside)
    : incidence(&entries),
      rows(entries.rows),
      variables(entries.variables),
      hub_rows(std::move(rows_aside)),
      hub_variables(std::move(variables_aside)) {
  const auto is_inside = [&](int e) {
    return !hub_rows[entries.row[e]] && !hub_variables[entries.col[e]];
  };
  Ints sizes(rows);
  for (int e = 0; e < entries.size(); ++e) sizes[entries.row[e]] += is_inside(e);
  const auto is_kept = [&](int e) { return is_inside(e) && sizes[entries.row[e]] > 1; };
  members = group(rows, entries.size(), [&](int e) { return is_kept(e) ? entries.row[e] : -1; });
  explicit_.reserve(members.items.size());
  for (int& item : members.items) {
    explicit_.push_back(kinds[entries.row[item]] == kEquality ? entries.coefficient[item] : 0);
    item = entries.col[item];
  }
  add_hessian_links(group(
      variables, entries.size(),
      [&](int e) { return is_kept(e) && entries.coefficient[e] == 0 ? entries.col[e] : -1; },
      [&](int e) { return entries.row[e]; }));

  Ints link_of;
  for (int link = 0; link < members.size(); ++link) link_of.resize(members.start[link + 1], link);
  links = group(
      variables, length(link_of), [&](int e) { return members.items[e]; },
      [&](int e) { return link_of[e]; });
  seen_ = Marks(variables);
  crossed_ = Marks(members.size());
}

// A dense block of the Hessian becomes one link: its variables have the same partners.
void Graph::add_hessian_links(const Lists& nonlinear_rows_of) {
  const Couplings& pairs = *incidence->couplings;
  const auto is_inside = [&](int e) {
    return !hub_variables[pairs.low[e]] && !hub_variables[pairs.high[e]];
  };
  Ints untied;
  for (int e = 0; e < pairs.size(); ++e) {
    if (is_inside(e) &&
        !have_common_item(nonlinear_rows_of[pairs.low[e]], nonlinear_rows_of[pairs.high[e]])) {
      untied.push_back(e);
    }
  }
  if (untied.empty()) return;

  const auto tag = [](int j) { return mix(mix(0, j), j); };
  std::vector<std::uint64_t> partners(variables);
  for (int e = 0; e < pairs.size(); ++e) {
    if (!is_inside(e)) continue;
    partners[pairs.low[e]] += tag(pairs.high[e]);
    partners[pairs.high[e]] += tag(pairs.low[e]);
  }
  std::unordered_map<std::uint64_t, int> first_with;
  Ints leader(variables);
  for (int j = 0; j < variables; ++j)
    leader[j] = first_with.try_emplace(partners[j] + tag(j), j).first->second;
  const Lists twins = group(variables, variables, [&](int j) { return leader[j]; });

  std::vector<std::pair<int, int>> joined;
  for (const int e : untied) {
    const std::pair<int, int> pair = std::minmax(leader[pairs.low[e]], leader[pairs.high[e]]);
    if (joined.empty() || joined.back() != pair) joined.push_back(pair);
  }
  std::sort(joined.begin(), joined.end());
  joined.erase(std::unique(joined.begin(), joined.end()), joined.end());
  for (const auto& [low, high] : joined) {
    std::set_union(twins[low].begin(), twins[low].end(), twins[high].begin(), twins[high].end(),
                   std::back_inserter(members.items));
    members.close_list();
  }
}

Lists Graph::components() const {
  Ints part(variables, -1);
  int parts = 0;
  for (int j = 0; j < variables; ++j) {
    if (part[j] >= 0 || links[j].empty()) continue;
    for (const int reached : levels({&j, 1}).items) part[reached] = parts;
    ++parts;
  }
  return group(parts, variables, [&](int j) { return part[j]; });
}

Lists Graph::levels(Span<int> start, Span<int> barred) const {
  seen_.clear();
  crossed_.clear();
  for (const int link : barred) crossed_.add(link);
  for (const int j : start) seen_.add(j);
  Lists found;
  extend(found.items, start);
  for (int begin = 0, end; begin < (end = length(found.items)); begin = end) {
    found.close_list();
    for (int i = begin; i < end; ++i) {
      for (const int link : links[found.items[i]]) {
        if (!crossed_.add(link)) continue;
        for (const int j : members[link]) {
          if (seen_.add(j)) found.items.push_back(j);
        }
      }
    }
    std::sort(found.items.begin() + end, found.items.end());
  }
  return found;
}

Lists Graph::lengthwise_levels(Span<int> component) const {
  const int far_end = levels(component.part(0, 1)).items.back();
  return levels({&far_end, 1});
}

}  // namespace pfm::structure
