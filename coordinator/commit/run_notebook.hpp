#pragma once

#include "coordinator/commit/run_keeper.hpp"

#include <set>
#include <tuple>

namespace troth::detail {

/// The journal's notes, as a manager lends them to its resources. Recovery presumes abort only for a run that
/// the journal knows, so this keeps the run on record for as long as it may have a note. Thread-safe.
class RunNotebook final : public Notebook {
 public:
  RunNotebook(Journal& journal, RunKeeper& keeper) : journal_(journal), keeper_(keeper) {}

  Task<> add_note(const Note& note) override;
  Task<> amend_note(const Note& note) override { return journal_.amend_note(note); }
  Task<> remove_notes(const std::vector<Note>& notes) override;
  Task<std::vector<Note>> notes(const std::optional<TransactionId>& transaction) override {
    return journal_.notes(transaction);
  }

  [[nodiscard]] bool may_have_notes() const;

 private:
  Journal& journal_;
  RunKeeper& keeper_;

  mutable std::mutex mutex_;
  std::size_t unconfirmed_ = 0;  // Writes that are under way, or failed and may land yet.
  std::set<std::tuple<TransactionId, std::string, std::uint64_t>> added_;
};

}  // namespace troth::detail
