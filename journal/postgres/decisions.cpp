#include "journal/postgres/decisions.hpp"

#include "journal/postgres/tables.hpp"
#include "journal/records.hpp"

namespace troth::journal {
namespace {

/// With no gate the run is null, so that this fails, and takes the COMMIT behind it along. The names are
/// qualified because it may run in the application's session.
Statement insertion_of(const Decision& decision, const Place& place) {
  const TransactionId& id = decision.transaction;
  return Statement{"INSERT INTO " + place.schema + ".troth_decisions VALUES ($1, (SELECT run FROM " +
                       place.schema + ".troth_gates WHERE run = $2 AND gate = $3 FOR KEY SHARE), $4, $5)",
                   place.journal,
                   to_string(id.run),
                   id.sequence % gate_count,
                   id.sequence,
                   as_bytes(encode(decision))};
}

bool is_from_a_closed_gate(const Refusal& refusal) {
  // A deferred trigger of the application's can fail with the same code.
  return sqlstate_of(refusal) == null_in_a_key &&
         std::string_view{refusal.what()}.find("troth_decisions") != std::string_view::npos;
}

}  // namespace

/// Unless it is lifted, keeps recovery from reading the journal until the write is settled.
class Decisions::Doubt {
 public:
  Doubt(Decisions& decisions, const TransactionId& transaction)
      : decisions_(decisions), transaction_(&transaction) {}
  Doubt(const Doubt&) = delete;
  Doubt& operator=(const Doubt&) = delete;
  ~Doubt() {
    if (transaction_ == nullptr) return;
    const std::lock_guard lock{decisions_.mutex_};
    decisions_.doubts_.insert(*transaction_);
  }

  void lift() { transaction_ = nullptr; }

 private:
  Decisions& decisions_;
  const TransactionId* transaction_;
};

Task<> Decisions::decide(const Decision& decision, postgres::PostgresBranch* carrier) {
  const TransactionId& id = decision.transaction;
  if (!runs_.is_registered(id.run)) throw Refusal{std::make_exception_ptr(fence_error(id.run))};
  Statement insertion = insertion_of(decision, *link_.known_place());
  Doubt doubt{*this, id};
  std::exception_ptr lost;
  try {
    Task<> write = carrier != nullptr ? carrier->commit_after(std::move(insertion))
                                      : writer_.write(id.run, std::move(insertion));
    co_await std::move(write);
    doubt.lift();
    co_return;
  } catch (const Refusal& refusal) {
    doubt.lift();
    if (is_from_a_closed_gate(refusal)) throw Refusal{std::make_exception_ptr(fence_error(id.run))};
    throw;
  } catch (...) {
    lost = std::current_exception();
  }

  Ending ending = Ending::unknown;
  try {
    ending = co_await settle(id);
  } catch (...) {
    std::rethrow_exception(lost);
  }
  doubt.lift();
  if (ending == Ending::rolled_back) throw Refusal{lost};
  if (ending == Ending::unknown) {
    throw ResourceError{"the reply was lost, and another instance has since taken over run " +
                        to_string(id.run) + ", and may have carried out the decision and removed it"};
  }
}

/// Takes the decision's key with an empty row. That waits for a write in flight, and fails one that is still
/// on its way. Gives Ending::unknown if the run is fenced and there is no row: a survivor may have removed
/// it.
Task<Ending> Decisions::settle(TransactionId transaction) {
  const std::string& journal = link_.known_place()->journal;
  std::vector<Statement> statements;
  statements.emplace_back(
      "INSERT INTO troth_decisions SELECT $1, run, $3 FROM troth_gates WHERE run = $2 AND gate = 0 FOR KEY "
      "SHARE"
      " ON CONFLICT DO NOTHING",
      journal, to_string(transaction.run), transaction.sequence);
  statements.emplace_back(
      "SELECT encode(record, 'hex') FROM troth_decisions WHERE journal = $1 AND run = $2 AND sequence = $3",
      journal, to_string(transaction.run), transaction.sequence);
  const Link::Result result = co_await link_.transact(std::move(statements), Commit::synchronous);
  const postgres::Reply& found = result.replies[1];
  if (found.rows() == 0) co_return Ending::unknown;
  if (found.text().empty()) co_return Ending::rolled_back;
  // A vote has landed if it is there at all.
  const Decision decision = decode_decision(from_hex(found.text()));
  co_return decision.caller ? Ending::committed : decision.intent;
}

Task<> Decisions::insert(const Decision& decision, const char* on_conflict) {
  const Place* place = co_await link_.place();
  Statement upsert{
      std::string{
          "INSERT INTO troth_decisions VALUES ($1, $2, $3, $4) ON CONFLICT (journal, run, sequence) DO "} +
          on_conflict,
      place->journal, to_string(decision.transaction.run),
      static_cast<std::int64_t>(decision.transaction.sequence), as_bytes(encode(decision))};
  co_await link_.transact(std::move(upsert), Commit::synchronous);
}

Task<std::optional<Decision>> Decisions::replace(const Decision& expected, const Decision& decision) {
  const Place* place = co_await link_.place();
  Statement update{
      "UPDATE troth_decisions SET record = CASE WHEN record = $4 THEN $5 ELSE record END"
      " WHERE journal = $1 AND run = $2 AND sequence = $3 AND record IS NOT NULL RETURNING encode(record, "
      "'hex')",
      place->journal,
      to_string(decision.transaction.run),
      static_cast<std::int64_t>(decision.transaction.sequence),
      as_bytes(encode(expected)),
      as_bytes(encode(decision))};
  const Link::Result result = co_await link_.transact(std::move(update), Commit::synchronous);
  if (result.replies[0].rows() == 0) co_return std::nullopt;
  co_return decode_decision(from_hex(result.replies[0].text()));
}

Task<std::vector<Decision>> Decisions::list(Commit commit) {
  const Place* place = co_await link_.place();
  std::unique_lock lock{mutex_};
  const std::set<TransactionId> doubts = doubts_;
  lock.unlock();
  for (const TransactionId& transaction : doubts) {
    co_await settle(transaction);
    const std::lock_guard again{mutex_};
    doubts_.erase(transaction);
  }

  Statement question{
      "SELECT encode(record, 'hex') FROM troth_decisions WHERE journal = $1 AND record IS NOT NULL ORDER BY "
      "run, sequence",
      place->journal};
  const Link::Result result = co_await link_.transact(std::move(question), commit);
  co_return records_in(result.replies[0], decode_decision);
}

Statement Decisions::removal_of(RunId run, const std::vector<std::uint64_t>& sequences,
                                const Place& place) const {
  std::string list;
  for (const std::uint64_t sequence : sequences)
    list += (list.empty() ? "" : ",") + std::to_string(static_cast<std::int64_t>(sequence));
  // Until a run is fenced, it takes a missing decision for one that never landed. So only it may remove one.
  // Two survivors may remove the same rows, and must not wait for each other.
  return Statement{
      "DELETE FROM troth_decisions WHERE ctid = ANY (ARRAY(SELECT ctid FROM troth_decisions"
      " WHERE journal = $1 AND run = $2 AND sequence = ANY ($3::bigint[]) FOR UPDATE SKIP LOCKED))"
      " AND ($4 OR NOT EXISTS (SELECT FROM troth_gates WHERE run = $2))",
      place.journal, to_string(run), "{" + list + "}", runs_.is_registered(run)};
}

}  // namespace troth::journal
