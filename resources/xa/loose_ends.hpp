#pragma once

#include "resources/xa/switch.hpp"
#include "resources/xa/verdict.hpp"

#include <troth/semaphore.hpp>

#include <condition_variable>
#include <map>

namespace troth::xa {

/// What is still to be done for a branch.
enum class Debt {
  none,
  rollback,       ///< It was given up, and may still hold its locks.
  after_doubt,    ///< The same, unless its one-phase commit got through.
  forget,         ///< It ended heuristically, in a way that is no news to anybody.
  commit,         ///< It is decided, and no commit has been answered. Recovery repeats that.
  report_a_loss,  ///< Its commit said that it has rolled back, and the journal does not know yet.
};

/// Takes each durable step, and keeps what this process knows of branches that xa_recover does not list, or
/// lists in vain. An answer is noted by the thread that gets it, so it counts also when it comes too late for
/// its caller. Thread-safe.
class LooseEnds {
 public:
  LooseEnds(std::shared_ptr<Switch> entries, Log log) : switch_(std::move(entries)), log_(std::move(log)) {}

  /// Calls the entry on this thread, which is open.
  Answer take(Step step, const Xid& xid);

  /// Notes a debt, unless the branch has one already. The error says why, and may be null.
  void owe(const Xid& xid, Debt debt, const std::exception_ptr& error);
  /// Replaces the reason, if the branch still has a debt.
  void explain(const Xid& xid, const std::exception_ptr& error);
  void clear(const Xid& xid);
  [[nodiscard]] Debt debt_of(const Xid& xid) const;
  /// Whoever works a debt off holds this meanwhile.
  [[nodiscard]] std::shared_ptr<Semaphore> turn_of(const Xid& xid) const;

  /// Adds the unfinished branches that a scan has missed, and removes those that need only xa_forget.
  void amend(std::vector<PreparedBranch>& listed) const;

  /// The branches whose debts the resource works off by itself, with no word from recovery.
  [[nodiscard]] std::vector<Xid> chores() const;
  /// Waits until there is a chore, and then for the pause. Returns false, at once, after `close`.
  [[nodiscard]] bool await_chores(Duration pause);
  void close();

 private:
  struct Entry {
    Xid xid{};
    Debt debt = Debt::none;
    std::string why{};
    std::vector<Step> running{};  // The calls that have not returned.
    std::shared_ptr<Semaphore> turn = std::make_shared<Semaphore>(1);
  };
  using Entries = std::map<std::string, Entry>;

  Entries::iterator entry_of(const Xid& xid);
  void drop_if_idle(Entries::iterator entry);
  void note(Entry& entry, Step step, const Answer& answer);
  [[nodiscard]] Answer held_up_by(Step step, Fate fate) const;

  std::shared_ptr<Switch> switch_;
  Log log_;

  mutable std::mutex mutex_;
  std::condition_variable changed_;
  Entries entries_;
  bool is_closed_ = false;
};

}  // namespace troth::xa
