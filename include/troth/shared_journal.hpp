#pragma once

#include <troth/journal.hpp>
#include <troth/resource.hpp>

namespace troth {

/// What a manager hands to a shared journal.
struct JournalContext {
  std::string application;     ///< The manager's name. Records of other names are not seen.
  std::function<RunId()> run;  ///< The manager's current run.
  Log log;
};

/// A journal that several processes use at once. Each finishes the work of those that die.
///
/// A run is *fenced* before anyone takes it for dead. From then on, each `record` and `add_note` of it throws
/// a Refusal whose reason is Fenced, and every earlier one has either landed or failed. So to fence a run by
/// mistake is safe.
class SharedJournal : public Journal {
 public:
  /// Comes before any other call. Does no I/O.
  virtual void join(JournalContext context) = 0;

  /// Shows that the current run is alive, once it is recorded. Called several times a second. Throws Fenced
  /// if the manager must go on as a new run.
  virtual Task<> renew_lease() = 0;

  /// Fences the runs whose lease is over, and those that are disconnected and have been silent for `grace`.
  /// One that cannot be fenced yet stays RunState::lapsed. Gives all runs that are fenced.
  virtual Task<std::vector<RunId>> fence_lapsed_runs(Duration grace) = 0;

  /// Carries out the calls of `forget` so far.
  virtual Task<> flush() = 0;

  /// Whether the branch, whose work has ended, is in the journal's own store. Does no I/O.
  [[nodiscard]] virtual bool can_record_in(const Branch& branch) const = 0;
  /// As `record`, and commits that branch in the same atomic step.
  virtual Task<> record_in(Branch& branch, const Decision& decision) = 0;

  /// As `amend`, but it leaves alone a record that the transaction already has. It tells other instances of a
  /// rollback that this one could not finish. The default does nothing, and leaves that work to this one.
  virtual Task<> announce(const Decision& /*decision*/) { co_return; }

  /// For `troth doctor`. Changes nothing. The first check is ok only if the journal exists.
  virtual Task<std::vector<Check>> examine() = 0;
};

}  // namespace troth
