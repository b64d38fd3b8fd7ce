#include "journal/postgres/notes.hpp"

#include "journal/postgres/runs.hpp"
#include "journal/postgres/tables.hpp"
#include "journal/records.hpp"

namespace troth::journal {
namespace {

std::string is_the_note() {
  return "journal = $1 AND run = $2 AND sequence = $3 AND branch = $4 AND number = $5";
}

Statement statement_for(std::string sql, const Place& place, const Note& note) {
  return Statement{std::move(sql),
                   place.journal,
                   to_string(note.transaction.run),
                   static_cast<std::int64_t>(note.transaction.sequence),
                   Xid::branch_for(note.resource),
                   static_cast<std::int64_t>(note.number)};
}

}  // namespace

Task<> Notes::add(const Note& note) {
  const Place* place = co_await link_.place();
  // With no gate the run is null, so that this fails.
  Statement insertion = statement_for(
      "INSERT INTO troth_notes VALUES ($1, (SELECT run FROM troth_gates WHERE run = $2 AND gate = $7 FOR KEY "
      "SHARE), $3, $4, $5, $6)",
      *place, note);
  insertion.parameters.push_back(as_bytes(encode(note)));
  insertion.parameters.emplace_back(note.transaction.sequence % gate_count);
  try {
    co_await writer_.write(note.transaction.run, std::move(insertion));
  } catch (const Refusal& refusal) {
    if (sqlstate_of(refusal) != null_in_a_key) throw;
    throw Refusal{std::make_exception_ptr(fence_error(note.transaction.run))};
  }
}

Task<> Notes::amend(const Note& note) {
  const Place* place = co_await link_.place();
  Statement update = statement_for("UPDATE troth_notes SET record = $6 WHERE " + is_the_note(), *place, note);
  update.parameters.push_back(as_bytes(encode(note)));
  co_await link_.transact(std::move(update), Commit::synchronous);
}

Task<> Notes::remove(const std::vector<Note>& notes) {
  const Place* place = co_await link_.place();
  std::vector<Statement> removals;
  removals.reserve(notes.size());
  for (const Note& note : notes)
    removals.push_back(statement_for("DELETE FROM troth_notes WHERE " + is_the_note(), *place, note));
  co_await link_.transact(std::move(removals), Commit::synchronous);
}

Task<std::vector<Note>> Notes::list(const std::optional<TransactionId>& transaction, Commit commit) {
  const Place* place = co_await link_.place();
  Statement question{"SELECT encode(record, 'hex') FROM troth_notes WHERE journal = $1", place->journal};
  if (transaction) {
    question.sql += " AND run = $2 AND sequence = $3";
    question.parameters.emplace_back(to_string(transaction->run));
    question.parameters.emplace_back(static_cast<std::int64_t>(transaction->sequence));
  }
  question.sql += " ORDER BY run, sequence, branch, number";
  const Link::Result result = co_await link_.transact(std::move(question), commit);
  co_return records_in(result.replies[0], decode_note);
}

}  // namespace troth::journal
