#pragma once

#include <troth/resource.hpp>

#include <map>
#include <set>
#include <string>
#include <vector>

namespace troth::protocol {

/// Who waits for whom, across resources. There is no I/O, clock or thread here.
class WaitGraph {
 public:
  void add(const Waits& waits);

  /// Parties of which each waits for the next, and the last for the first, and none can ever go on.
  /// Empty if there are none. A cycle that one server can see is left to that server.
  [[nodiscard]] std::vector<std::string> find_deadlock() const;

  /// It is about to end, and to free all that it holds.
  void remove(const std::string& party) { removed_.insert(party); }

 private:
  using Graph = std::map<std::string, std::vector<Blocked>>;

  [[nodiscard]] const std::string& owner_of(const std::string& party) const;
  [[nodiscard]] Graph stuck_parties() const;

  std::vector<Blocked> blocked_;
  std::map<std::string, std::string> aliases_;
  std::set<std::string> removed_;
};

}  // namespace troth::protocol
