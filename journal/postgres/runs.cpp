#include "journal/postgres/runs.hpp"

#include "journal/postgres/tables.hpp"
#include "journal/records.hpp"
#include "resources/postgres/marks.hpp"

#include <unistd.h>

#include <array>

namespace troth::journal {
namespace {

using postgres::Reply;

constexpr std::string_view lock_not_available = "55P03";

/// Of a row of troth_runs. $2 is the grace in milliseconds.
std::string has_lapsed() {
  return R"(
  (fenced_at IS NULL AND CASE
     WHEN abs(extract(epoch FROM clock_timestamp() - beat_at)) * 1000 > lease_ms THEN true
     WHEN abs(extract(epoch FROM clock_timestamp() - beat_at)) * 1000 < $2::bigint OR NOT is_direct THEN false
     ELSE NOT EXISTS (SELECT FROM pg_catalog.pg_stat_activity WHERE application_name = 'journal troth:' || run) END))";
}

/// With a synchronous standby, every later timeline has all that this one has confirmed.
std::string timeline_to_rely_on(const std::string& current) {
  return "CASE WHEN pg_catalog.current_setting('synchronous_standby_names') = '' THEN " + current +
         " ELSE '' END";
}

std::string this_process() {
  std::array<char, 256> host{};
  ::gethostname(host.data(), host.size() - 1);
  return printable(host.data()) + ":" + std::to_string(::getpid());
}

RunId run_in(const Reply& reply, int row) {
  const std::optional<RunId> run = parse_run_id(reply.text(0, row));
  if (!run) throw ResourceError{"troth_runs has a malformed row\nhint: the table was edited"};
  return *run;
}

}  // namespace

Fenced fence_error(RunId run) {
  return Fenced{"another instance took run " + to_string(run) + " for dead, and fenced it" +
                "\nhint: retry the transaction. If this process was only slow, raise lease"};
}

bool Runs::is_registered(RunId run) const {
  const std::lock_guard lock{mutex_};
  return registered_ == run;
}

void Runs::check_lease() const {
  if (link_.misses_standby()) throw link_.standby_error();
  const std::lock_guard lock{mutex_};
  if (failure_) std::rethrow_exception(failure_);
  if (registered_ == link_.context().run() && Deadline::clock::now() > trusted_until_) {
    throw Fenced{"the lease on " + link_.title() + " has run out\nhint: retry the transaction"};
  }
}

void Runs::trust(RunId run, Deadline since, std::string timeline) {
  link_.rely_on(std::move(timeline));
  const std::lock_guard lock{mutex_};
  registered_ = run;
  trusted_until_ = since + lease_;
}

Task<> Runs::record(const Run& run) {
  const Place* place = co_await link_.place();
  const bool is_own = run.id == link_.context().run() || is_registered(run.id);
  if (is_own && !is_registered(run.id)) {
    Task<> registration = register_run(run);
    co_return co_await link_.errands().run(std::move(registration));
  }

  // Another's is an inherited one that an operator has vouched for.
  Statement update = is_own
                         ? Statement{"UPDATE troth_runs SET record = $2 WHERE run = $1 AND fenced_at IS NULL",
                                     to_string(run.id), as_bytes(encode(run))}
                         : Statement{"UPDATE troth_runs SET server = $2, timeline = " +
                                         timeline_to_rely_on(postgres::current_timeline) +
                                         " WHERE run = $1 AND fenced_at IS NOT NULL",
                                     to_string(run.id), place->server};
  const Link::Result result = co_await link_.transact(std::move(update), Commit::synchronous);
  if (result.replies[0].changed_rows() != "1") throw Refusal{std::make_exception_ptr(fence_error(run.id))};
}

Task<> Runs::register_run(Run run) {
  const Place* place = co_await link_.place();
  Semaphore::Permit turn = co_await presence_turn_.acquire();
  if (const std::lock_guard lock{mutex_}; spoiled_ == run.id)
    throw Refusal{std::make_exception_ptr(fence_error(run.id))};
  co_await be_present(run.id);

  const postgres::Identity& identity = presence_->identity();
  std::vector<Statement> statements;
  statements.emplace_back("INSERT INTO troth_runs VALUES ($1, $2, $3, $4, $5, " + timeline_to_rely_on("$6") +
                              ", $7, $8, clock_timestamp()) RETURNING timeline",
                          to_string(run.id), place->journal, as_bytes(encode(run)), this_process(),
                          identity.server, identity.history, !presence_->is_pooled(), lease_.count());
  statements.emplace_back("INSERT INTO troth_gates SELECT $1, generate_series(0, $2::int)", to_string(run.id),
                          gate_count - 1);
  const Deadline start = Deadline::clock::now();
  try {
    const Link::Result result =
        co_await link_.transact_on(*presence_, std::move(statements), Commit::synchronous, lease_);
    trust(run.id, start, result.replies[0].text());
  } catch (const Refusal&) {
    throw;
  } catch (...) {
    // If it were sent again, the first could arrive after a fence, and open the gates anew.
    const std::lock_guard lock{mutex_};
    spoiled_ = run.id;
    throw;
  }
}

/// Needs the turn.
Task<> Runs::be_present(RunId run) {
  std::string label = "journal " + sql::tag_of(run);
  if (presence_) presence_->check_for_goodbye();
  if (presence_ && presence_->is_reusable() && presence_->label() == label) co_return;
  link_.give_up(std::move(presence_));
  presence_ = co_await link_.connect(std::move(label));
}

Task<> Runs::renew_lease() {
  std::exception_ptr failure;
  try {
    co_await beat(link_.context().run());
  } catch (const Fenced&) {
    const std::lock_guard lock{mutex_};
    failure_ = nullptr;
    trusted_until_ = {};
    throw;
  } catch (...) {
    failure = std::current_exception();
  }
  const std::lock_guard lock{mutex_};
  failure_ = failure;
  if (failure) std::rethrow_exception(failure);
}

Task<> Runs::beat(RunId run) {
  co_await link_.place();
  const Semaphore::Permit turn = co_await presence_turn_.acquire();
  if (const std::lock_guard lock{mutex_}; spoiled_ == run)
    throw Fenced{"the journal did not confirm run " + to_string(run)};
  co_await be_present(run);
  if (!is_registered(run)) co_return;

  std::vector<Statement> statements;
  statements.emplace_back(
      "UPDATE troth_runs SET beat_at = clock_timestamp(), timeline = " + timeline_to_rely_on("$2") +
          " WHERE run = $1 AND fenced_at IS NULL RETURNING timeline",
      to_string(run), presence_->identity().history);
  const Deadline start = Deadline::clock::now();
  const Commit commit = link_.misses_standby() ? Commit::synchronous : Commit::lazy;
  Link::Result result;
  try {
    result = co_await link_.transact_on(*presence_, std::move(statements), commit, lease_ / 2);
  } catch (const Refusal& refusal) {
    std::rethrow_exception(refusal.reason());
  }
  if (result.replies[0].rows() == 0) throw fence_error(run);
  trust(run, start, result.replies[0].text());
}

Task<std::vector<Run>> Runs::list(Commit commit) {
  const Place* place = co_await link_.place();
  Statement question{"SELECT encode(record, 'hex'), process, server, timeline, fenced_at IS NOT NULL, " +
                         has_lapsed() +
                         ", abs(extract(epoch FROM clock_timestamp() - fenced_at)) * 1000 < lease_ms,"
                         " beat_at <= greatest(pg_catalog.pg_postmaster_start_time(), "
                         "pg_catalog.pg_last_xact_replay_timestamp())"
                         " FROM troth_runs WHERE journal = $1 ORDER BY process, run",
                     place->journal, 0};
  const Link::Result result = co_await link_.transact(std::move(question), commit);
  const Reply& rows = result.replies[0];
  std::vector<Run> runs;
  for (int row = 0; row < rows.rows(); ++row) {
    Run& run = runs.emplace_back(decode_run(from_hex(rows.text(0, row))));
    run.process = rows.text(1, row);
    const bool is_whole = rows.text(2, row) == result.identity.server &&
                          (rows.text(3, row).empty() || rows.text(3, row) == result.identity.history);
    const bool is_fenced = rows.text(4, row) == "t";
    if (!is_fenced && rows.text(5, row) != "t") {
      run.state = RunState::alive;
    } else {
      run.state = !is_whole ? RunState::inherited : is_fenced ? RunState::dead : RunState::lapsed;
    }
    run.may_prepare = rows.text(6, row) == "t";
    run.may_be_elsewhere = rows.text(7, row) == "t";
  }
  co_return runs;
}

Task<std::vector<RunId>> Runs::fence_lapsed(Duration grace) {
  const Place* place = co_await link_.place();
  const Statement question{
      "SELECT run, fenced_at IS NOT NULL FROM troth_runs WHERE journal = $1 AND run <> $3 AND (fenced_at IS "
      "NOT NULL OR " +
          has_lapsed() + ")",
      place->journal, grace.count(), to_string(link_.context().run())};
  Link::Result result = co_await link_.transact(question, Commit::read_only);
  bool has_tried = false;
  for (int row = 0; row < result.replies[0].rows(); ++row) {
    if (result.replies[0].text(1, row) == "t") continue;
    co_await fence(*place, result.replies[0].text(0, row), grace);
    has_tried = true;
  }
  if (has_tried) result = co_await link_.transact(question, Commit::read_only);

  std::vector<RunId> fenced;
  for (int row = 0; row < result.replies[0].rows(); ++row) {
    if (result.replies[0].text(1, row) == "t") fenced.push_back(run_in(result.replies[0], row));
  }
  co_return fenced;
}

Task<> Runs::end_writers(const Place& place, const std::string& run, Duration grace) {
  Statement question{"SELECT FROM troth_runs WHERE journal = $1 AND run = $3 AND " + has_lapsed(),
                     place.journal, grace.count(), run};
  const Link::Result lapsed = co_await link_.transact(std::move(question), Commit::read_only);
  const std::optional<RunId> id = parse_run_id(run);
  if (lapsed.replies[0].rows() == 0 || !id) co_return;
  sql::Session writers{"backend_xid IS NOT NULL AND (application_name LIKE '%" + sql::tag_of(*id) + "' OR " +
                           postgres::holds_mark(static_cast<std::uint64_t>(*id)) + ")",
                       ""};
  co_await link_.end_session(std::move(writers));
}

Task<> Runs::fence(const Place& place, std::string run, Duration grace) {
  constexpr int attempts = 3;
  for (int attempt = 0; attempt < attempts; ++attempt) {
    std::vector<Statement> statements;
    statements.emplace_back("SET LOCAL lock_timeout = 250");
    // A commit in flight holds a gate. It may wait for a lock that only recovery can free, so it is cut
    // short.
    if (attempt > 0) co_await end_writers(place, run, grace);
    statements.emplace_back(
        "WITH lapsed AS (UPDATE troth_runs SET fenced_at = clock_timestamp() WHERE journal = $1 AND run = $3 "
        "AND " +
            has_lapsed() + " RETURNING run) DELETE FROM troth_gates WHERE run IN (SELECT run FROM lapsed)",
        place.journal, grace.count(), run);
    const std::size_t last = statements.size() - 1;
    try {
      const Link::Result result = co_await link_.transact(std::move(statements), Commit::synchronous);
      if (result.replies[last].changed_rows() != "0")
        link_.context().log.info("run " + printable(run) + " is dead, and has been fenced");
      co_return;
    } catch (const Refusal& refusal) {
      if (sqlstate_of(refusal) == lock_not_available && attempt + 1 < attempts) continue;
      link_.context().log.warn("run " + printable(run) +
                               " seems dead, and cannot be fenced yet: " + refusal.what());
      co_return;
    }
  }
}

Statement Runs::removal_of(RunId run, const Place& place) const {
  return Statement{
      "WITH gone AS (DELETE FROM troth_runs WHERE run = $2 AND (fenced_at IS NOT NULL OR $3) RETURNING run),"
      " gates AS (DELETE FROM troth_gates WHERE run IN (SELECT run FROM gone))"
      " DELETE FROM troth_decisions WHERE journal = $1 AND run IN (SELECT run FROM gone) AND record IS NULL",
      place.journal, to_string(run), is_registered(run)};
}

}  // namespace troth::journal
