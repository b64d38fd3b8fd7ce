#pragma once

#include <troth/access.hpp>
#include <troth/decision.hpp>
#include <troth/notebook.hpp>
#include <troth/task.hpp>

#include <filesystem>
#include <memory>
#include <vector>

namespace troth {

/// The durable memory of one manager: its runs, its decisions to commit, and the notes of its resources.
///
/// Owned by a Manager. All calls are thread-safe. The arguments of a call outlive its task.
class Journal : public Notebook {
 public:
  /// A read-only journal is only read.
  [[nodiscard]] virtual bool read_only() const noexcept { return false; }

  /// A folder that only this manager uses. The troth command reaches the manager through a socket in it.
  [[nodiscard]] virtual std::optional<std::filesystem::path> folder() const { return std::nullopt; }

  /// Throws if a record made now is bound to fail. Asked before any branch prepares.
  virtual void check_writable() const {}

  /// Adds or replaces a record, and ends when it is durable. Throws Refusal if it certainly was not
  /// written. After any other error, it may or may not be.
  virtual Task<> record(const Run& run) = 0;
  virtual Task<> record(const Decision& decision) = 0;
  virtual Task<> record(const Intervention& intervention) = 0;

  /// As `record`, for a decision that is not a running transaction's commit point: an operator's, or one
  /// with more endings than before.
  virtual Task<> amend(const Decision& decision) { return record(decision); }

  /// A journal that can keep a service's votes implements these two, and stores Decision::caller. By default
  /// they throw ConfigError.
  ///
  /// Gives a random text that is made durably at the first call, and never changes. From then on, programs
  /// that know nothing of votes must not act on this journal.
  virtual Task<std::string> identity();
  /// As `amend`, but only if the record is still `expected`. Gives the one that is in force, durably, if any.
  virtual Task<std::optional<Decision>> replace(const Decision& expected, const Decision& decision);

  /// Removes a record, without waiting. A crash may bring it back.
  virtual void forget(RunId run) = 0;
  virtual void forget(const TransactionId& transaction) = 0;

  /// Oldest first.
  virtual Task<std::vector<Intervention>> interventions() = 0;

  /// To record an inherited run again makes it this journal's own.
  virtual Task<std::vector<Run>> runs() = 0;

  /// Durably makes a dead run an inherited one. Its process was seen alive, so this journal is a copy.
  virtual Task<> disown(const Run& run);

  /// Recovery rolls back what is missing here, so the answer must be final for every `record` that has
  /// ended before this call, also one that threw or was abandoned. Throw while that is not known.
  virtual Task<std::vector<Decision>> decisions() = 0;
};

/// Opens the journal in a folder of its own, on a local disk. Link troth::troth.
/// Throws ConfigError if it is locked, unwritable, damaged, of a newer format, or not a journal.
[[nodiscard]] std::unique_ptr<Journal> rocksdb_journal(const std::filesystem::path& path,
                                                       Access access = Access::create);

}  // namespace troth
