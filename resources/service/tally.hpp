#pragma once

#include "base/calls.hpp"

#include <map>
#include <set>

namespace troth::service {

/// A caller's account of its calls to one service in one transaction. There is no I/O, clock or thread here.
class Tally {
 public:
  /// What one instance of the service has of the transaction.
  struct Part {
    std::set<std::uint64_t> calls{};  ///< Those that count.
    bool wrote = false;
  };

  /// Gives the call's number.
  [[nodiscard]] std::uint64_t begin_call();
  [[nodiscard]] bool awaits(std::uint64_t call) const { return unanswered_.contains(call); }
  /// Returns false, and the call stays unanswered, if the receipt is from another journal than the others.
  [[nodiscard]] bool take(const calls::Account& receipt);

  /// The first call that has no receipt. Nobody knows what it has done, or will, so nothing may commit.
  [[nodiscard]] std::optional<std::uint64_t> unanswered() const;
  [[nodiscard]] const std::map<std::string, Part>& parts() const { return parts_; }
  [[nodiscard]] const std::string& journal() const { return journal_; }

  /// These cost no request: the next token has them.
  void set_savepoint() { savepoints_.push_back(next_call_); }
  void release_savepoint(std::size_t depth) { savepoints_.resize(depth - 1); }
  /// For Invitation::savepoints.
  [[nodiscard]] std::vector<std::uint64_t> savepoints() const;

  struct Undoing {
    std::uint64_t from = 0;
    std::vector<std::string> parts{};  ///< Those that must be told.
  };
  /// The calls since that savepoint no longer count.
  [[nodiscard]] Undoing return_to(std::size_t depth);

 private:
  std::uint64_t next_call_ = 1;
  std::set<std::uint64_t> unanswered_;
  std::map<std::string, Part> parts_;
  std::string journal_;
  std::vector<std::uint64_t> savepoints_;
};

}  // namespace troth::service
