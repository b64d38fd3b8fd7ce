#pragma once

#include "coordinator/batches/member.hpp"

#include <deque>
#include <map>

namespace troth::detail {

/// Gathers the transactions that wait to commit into batches, and runs those on a thread of its own.
/// Thread-safe.
///
/// Transactions with the same resources and isolation form a line. One that finds its line free commits
/// alone, at once. Those that come meanwhile are the next batch. Nothing holds a line for longer than
/// ManagerOptions::batch_patience.
class Batcher {
 public:
  explicit Batcher(const CommitContext& context) : context_(context) {}

  /// Commits it in a batch if it can, and otherwise in the usual way.
  Task<Completion> commit(std::shared_ptr<Transaction> transaction);

  /// The batches that have yet to end. Some may have no caller left.
  [[nodiscard]] const std::atomic<std::size_t>& running() const { return running_; }
  /// Abandons them.
  void stop() { thread_.stop(); }

 private:
  using Kind = std::pair<std::vector<Resource*>, Isolation>;
  struct Line {
    [[nodiscard]] bool is_free(Deadline now) const {
      return !has_dispatcher && (now >= overdue_at || turn_ended.is_set());
    }

    std::deque<std::shared_ptr<Member>> waiting{};
    Event turn_ended{};
    Deadline turn_began{};
    Deadline overdue_at{};
    Deadline rests_until{};  ///< Till then its transactions go alone, since they could not share a branch.
    Event gathered{};
    std::size_t expected = 0;  ///< Those of the latest turn, and those that waited for it.
    bool has_dispatcher = false;
  };

  Task<std::optional<Completion>> take_part(std::shared_ptr<Transaction> transaction,
                                            std::unique_ptr<Precedence>& precedence);
  Task<> dispatch(std::shared_ptr<Line> line);
  Task<> run(std::shared_ptr<Line> line, Members members, std::unique_ptr<Precedence> precedence);

  // These need the mutex.
  [[nodiscard]] const std::shared_ptr<Line>& line_for(Kind kind, Deadline now);
  [[nodiscard]] std::unique_ptr<Precedence> take_precedence(Line& line, std::size_t size) const;
  [[nodiscard]] Deadline begin_gathering(Line& line) const;
  [[nodiscard]] Members take_members(Line& line) const;

  const CommitContext& context_;
  std::mutex mutex_;
  std::map<Kind, std::shared_ptr<Line>> lines_;
  std::atomic<std::size_t> running_ = 0;
  Errands thread_;
};

}  // namespace troth::detail
