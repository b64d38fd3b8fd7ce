#include "coordinator/protocol/wait_graph.hpp"

#include <algorithm>

namespace troth::protocol {

void WaitGraph::add(const Waits& waits) {
  blocked_.insert(blocked_.end(), waits.blocked.begin(), waits.blocked.end());
  for (const auto& [session, transaction] : waits.sessions) aliases_[session] = to_string(transaction);
}

const std::string& WaitGraph::owner_of(const std::string& party) const {
  const auto alias = aliases_.find(party);
  return alias == aliases_.end() ? party : alias->second;
}

/// Whoever waits for nobody can finish, and frees those who wait for it. What is left cannot.
WaitGraph::Graph WaitGraph::stuck_parties() const {
  Graph graph;
  for (const Blocked& blocked : blocked_) {
    if (!removed_.contains(owner_of(blocked.waiter))) graph[owner_of(blocked.waiter)].push_back(blocked);
  }

  const auto is_free = [&](const std::string& party) { return !graph.contains(owner_of(party)); };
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
  const auto stuck_holder = [&](const std::string& party) -> const std::string& {
    return *std::ranges::find_if(graph.at(party).front().holders,
                                 [&](const std::string& holder) { return graph.contains(owner_of(holder)); });
  };
  for (const auto& start : graph) {
    std::vector<std::string> path;
    for (std::string party = start.first; std::ranges::count(path, party) == 0;
         party = owner_of(stuck_holder(party))) {
      path.push_back(party);
    }
    path.erase(path.begin(), std::ranges::find(path, owner_of(stuck_holder(path.back()))));

    // A server does not know that two of its sessions are one transaction.
    const std::string& judge = graph.at(path.front()).front().judge;
    const bool one_server_sees_it =
        !judge.empty() && std::ranges::all_of(path, [&](const std::string& party) {
          const std::string& holder = stuck_holder(party);
          const Blocked& next = graph.at(owner_of(holder)).front();
          return next.judge == judge && next.waiter == holder && holder != owner_of(holder);
        });
    if (!one_server_sees_it) return path;
  }
  return {};
}

}  // namespace troth::protocol
