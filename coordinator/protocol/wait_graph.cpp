#include "coordinator/protocol/wait_graph.hpp"

#include <algorithm>

namespace troth::protocol {

void WaitGraph::add(const Waits& waits) {
  blocked_.insert(blocked_.end(), waits.blocked.begin(), waits.blocked.end());
  for (const auto& [session, transaction] : waits.sessions) aliases_[session] = to_string(transaction);
}

/// Whoever waits for nobody can finish, and frees those who wait for it. What is left cannot.
WaitGraph::Graph WaitGraph::stuck_parties() const {
  const auto resolve = [&](std::string& party) {
    if (const auto alias = aliases_.find(party); alias != aliases_.end()) party = alias->second;
  };
  Graph graph;
  for (Blocked blocked : blocked_) {
    resolve(blocked.waiter);
    std::ranges::for_each(blocked.holders, resolve);
    if (!removed_.contains(blocked.waiter)) graph[blocked.waiter].push_back(std::move(blocked));
  }

  const auto is_free = [&](const std::string& party) { return !graph.contains(party); };
  const auto will_end = [&](const Blocked& blocked) {
    return blocked.needs_one ? blocked.holders.empty() || std::ranges::any_of(blocked.holders, is_free)
                             : std::ranges::all_of(blocked.holders, is_free);
  };
  for (bool changed = true; changed;) {
    for (auto& entry : graph) std::erase_if(entry.second, will_end);
    changed = std::erase_if(graph, [](const auto& entry) { return entry.second.empty(); }) > 0;
  }
  return graph;
}

std::vector<std::string> WaitGraph::find_deadlock() const {
  const Graph graph = stuck_parties();
  for (const auto& start : graph) {
    std::vector<std::string> path;
    std::vector<std::string> judges;
    std::string party = start.first;
    while (std::ranges::count(path, party) == 0) {
      const Blocked& blocked = graph.at(party).front();
      path.push_back(party);
      judges.push_back(blocked.judge);
      party = *std::ranges::find_if(blocked.holders,
                                    [&](const std::string& holder) { return graph.contains(holder); });
    }
    const auto lead_in = std::ranges::find(path, party) - path.begin();
    path.erase(path.begin(), path.begin() + lead_in);
    judges.erase(judges.begin(), judges.begin() + lead_in);
    const bool one_server_sees_it =
        !judges.front().empty() && std::ranges::count(judges, judges.front()) == std::ssize(judges);
    if (!one_server_sees_it) return path;
  }
  return {};
}

}  // namespace troth::protocol
