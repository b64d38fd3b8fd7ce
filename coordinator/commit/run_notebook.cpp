#include "coordinator/commit/run_notebook.hpp"

namespace troth::detail {

Task<> RunNotebook::add_note(const Note& note) {
  journal_.check_writable();
  const std::vector<Site> sites{{note.resource, server_of(note.resource)}};
  co_await keeper_.record_sites(note.transaction.run, sites);
  {
    const std::lock_guard lock{mutex_};
    ++unconfirmed_;
  }
  co_await journal_.add_note(note);
  const std::lock_guard lock{mutex_};
  --unconfirmed_;
  added_.emplace(note.transaction, note.resource, note.number);
}

Task<> RunNotebook::remove_notes(const std::vector<Note>& notes) {
  co_await journal_.remove_notes(notes);
  const std::lock_guard lock{mutex_};
  for (const Note& note : notes) added_.erase({note.transaction, note.resource, note.number});
}

bool RunNotebook::may_have_notes() const {
  const std::lock_guard lock{mutex_};
  return unconfirmed_ > 0 || !added_.empty();
}

}  // namespace troth::detail
