#include "resources/postgres/trial.hpp"

#include "resources/postgres/marks.hpp"

namespace troth::postgres {
namespace {

using FindingKind = BatchFinding::Kind;

/// An SQL expression whose value changes if code does what a sweep cannot end as a commit would: it makes the
/// transaction read-only, leaves a cursor for the commit to run, or creates a trigger. Each deferrable
/// constraint has one, and that of a temporary table is not among the facts.
const char* const beyond_a_sweep =
    "concat(pg_catalog.current_setting('transaction_read_only'),"
    " EXISTS (SELECT FROM pg_catalog.pg_cursors WHERE is_holdable),"
    " pg_catalog.pg_stat_get_xact_tuples_inserted('pg_catalog.pg_trigger'::pg_catalog.regclass))";

/// A wait, a conflict, a limit or the state of the session. The other members may have brought it about.
bool may_come_of_sharing(const Reply& error) {
  // The constraints of a temporary table are not among the facts, and so may be in the wrong mode.
  const char* schema = PQresultErrorField(error.get(), PG_DIAG_SCHEMA_NAME);
  return !error.refused() || (schema != nullptr && std::string_view{schema}.starts_with("pg_temp")) ||
         sql::is_one_of(error.sqlstate().substr(0, 2),
                        {"08", "25", "26", "40", "53", "54", "55", "57", "58", "XX"});
}

}  // namespace

void Trial::add(Request request, std::optional<std::size_t> rows) {
  const bool is_the_users = request.needs_vouching;
  shares_.back().statements.push_back({std::move(request), 0, is_the_users, rows});
}

Task<CatalogFacts> Trial::learn_facts() {
  if (std::optional<CatalogFacts> known = server_.catalog_facts().get()) co_return std::move(*known);
  Statement question{CatalogFacts::question()};
  const Server::Manner manner{.expected = no_privilege};
  const Reply answer = co_await server_.ask(std::move(question), manner);
  CatalogFacts found = answer.ok() ? CatalogFacts::from(answer) : CatalogFacts{.has_a_way_back = false};
  server_.catalog_facts().set(found);
  co_return found;
}

/// Statements that run no code reach no deferred trigger and no foreign table, and catch no error.
bool Trial::can_share(const CatalogFacts& facts) const {
  return connection().rights().allow(Need::batches) && facts.has_a_way_back &&
         (!sweeps_ || !(facts.has_deferrable_triggers || facts.has_foreign_tables || facts.may_have_orphans));
}

bool Trial::expects_no_code() const {
  const StatementCache& cache = connection().cache();
  const auto is_inert = [&](const Table& table) { return cache.takes_for_inert(table.name); };
  for (const Part& share : shares_) {
    for (const Pending& each : share.statements) {
      if (!each.is_deferred) continue;
      if (!each.request.tables || !std::ranges::all_of(*each.request.tables, is_inert)) return false;
    }
  }
  return cache.is_usable();
}

/// A trigger's WHEN OTHERS would catch a lock_timeout. Code can change this limit too, or catch its error by
/// name. So it is set again after each statement that may run some, and the clock shows whether it was
/// reached.
void Trial::add_checkpoint(std::vector<Request>& requests) {
  const std::string limit = std::to_string(patience_.count());
  latest_checkpoint_ = requests.size();
  requests.push_back(Request::cached(
      sweeps_ ? sql::joined({"SELECT ", microseconds_of("pg_catalog.clock_timestamp()"), ", ", beyond_a_sweep,
                             ", pg_catalog.set_config('statement_timeout', '", limit, "', true)"})
              : "SET LOCAL statement_timeout = " + limit));
  requests.back().flushes = sweeps_;
}

/// The server's limit strikes once, and code that has caught it can wait again.
Limits Trial::limits() const {
  constexpr Duration slack{1000};
  Limits limits = tenure_.reply_limits();
  if (!sweeps_ || after(patience_) >= limits.deadline - slack) return limits;
  limits.renewal = patience_ + slack;
  limits.deadline = after(limits.renewal);
  return limits;
}

/// Whether the code of a statement has met the limit, or has done what only a commit of its own can end.
bool Trial::has_strayed(const Part& share, const Step& step, const std::vector<Reply>& replies) const {
  if (!sweeps_) return false;
  // An error skips the statement's own checkpoint. A handler may have raised it for the limit.
  const bool has_own = replies[step.place + 1].ok();
  if (!has_own && share.is_kept) return took_ >= patience_;
  const Reply& before = replies[step.checkpoint_before];
  const Reply& after = replies[has_own ? step.place + 1 : share.checkpoint_after_undoing];
  if (!before.ok() || !after.ok() || before.text(1) != after.text(1)) return true;
  return std::chrono::microseconds{std::stoll(after.text()) - std::stoll(before.text())} >= patience_;
}

void Trial::add_statements(std::vector<Request>& requests, Part& share) {
  for (Pending& each : share.statements) {
    const bool needs_first_rights = !each.is_deferred && (sweeps_ || !share.is_kept);
    if (needs_first_rights) requests.push_back(connection().sweep().taking_first_rights());
    if (each.is_deferred) share.steps.push_back({requests.size(), each.rows, latest_checkpoint_});
    // The locks under which Vouching would check its tables go with the savepoint.
    if (!share.is_kept) each.request.needs_vouching = false;
    requests.push_back(std::move(each.request));
    if (each.is_deferred && sweeps_) add_checkpoint(requests);
    if (needs_first_rights) requests.push_back(Sweep::returning_rights());
  }
}

void Trial::add_sweep(std::vector<Request>& requests) {
  std::ranges::move(connection().sweep().requests(Sweep::After::member), std::back_inserter(requests));
  if (connection().is_pooled()) connection().add_local_settings(requests);
  add_checkpoint(requests);
}

std::vector<Request> Trial::script(const CatalogFacts& facts) {
  std::vector<Request> requests;
  requests.reserve(shares_.size() * 2 + 8);
  add_checkpoint(requests);
  // Even with none known, since one may be newer than the snapshot. Then it is checked after each statement.
  bool may_have_deferred = true;
  bool has_work = false;
  for (Part& share : shares_) {
    share.follows_work = has_work;
    has_work = has_work || (share.is_kept && !share.statements.empty());
    if (!share.is_kept && !share.statements.empty())
      requests.push_back(Request::cached("SAVEPOINT troth_member"));
    share.start = share.end = requests.size();
    if (share.statements.empty()) continue;
    add_statements(requests, share);
    if (may_have_deferred) requests.push_back(Request::cached("SET CONSTRAINTS ALL IMMEDIATE"));
    share.end = requests.size();
    if (share.is_kept) {
      may_have_deferred = facts.has_deferrables;
      facts.add_way_back(requests);
      if (sweeps_) add_sweep(requests);
    } else {
      requests.emplace_back("ROLLBACK TO SAVEPOINT troth_member", true);
      requests.push_back(Request::cached("RELEASE SAVEPOINT troth_member"));
      std::ranges::move(connection().sweep().requests(Sweep::After::failed_prepare),
                        std::back_inserter(requests));
      share.checkpoint_after_undoing = requests.size();
      if (sweeps_) add_checkpoint(requests);
    }
  }
  requests.push_back(Request::cached("SET LOCAL statement_timeout TO DEFAULT"));
  if (connection().is_pooled()) requests.push_back(connection().guard());
  requests.push_back(facts.check());
  requests.push_back(Footprint::probe(tenure_.context().xid.transaction.run));
  return requests;
}

BatchFinding Trial::finding_for(const Part& share, const std::vector<Request>& requests,
                                const std::vector<Reply>& replies) const {
  auto step = share.steps.begin();
  for (std::size_t place = share.start; place < share.end; ++place) {
    const Reply& reply = replies[place];
    if (!reply.ok() && may_come_of_sharing(reply)) return {FindingKind::must_leave};
    const bool is_the_users = step != share.steps.end() && step->place == place;
    if (is_the_users && has_strayed(share, *step, replies)) return {FindingKind::must_leave};
    // The error comes before the facts are checked. One that they do not explain is no verdict.
    const bool is_from_code = PQresultErrorField(reply.get(), PG_DIAG_CONTEXT) != nullptr;
    if (!reply.ok() && is_from_code && (!sweeps_ || !is_the_users)) {
      server_.catalog_facts().set(std::nullopt);
      return {FindingKind::must_leave};
    }
    // See CatalogFacts::may_have_orphans. A load can leave one under a valid key too, and code can give that
    // error another name. So it is a verdict only once the work before it has committed.
    if (share.follows_work && !reply.ok() && (is_from_code || reply.sqlstate() == "23503"))
      return {FindingKind::untried};
    const std::optional<std::size_t> rows = is_the_users ? step++->rows : std::nullopt;
    if (std::exception_ptr flaw =
            flaw_in(connection(), reply, requests[place].statement.sql, is_the_users, rows))
      return {FindingKind::failed, std::move(flaw)};
  }
  return {};
}

void Trial::check_assumptions(const CatalogFacts& assumed, const CatalogFacts& found) {
  if (found != assumed) server_.catalog_facts().set(std::nullopt);
  if (found == assumed && (sweeps_ || exchange_.vouching().ran_no_code())) return;
  throw ResourceError{"the tables of resource " + quote(server_.name()) +
                      " have changed since the last batch"};
}

Task<std::vector<BatchFinding>> Trial::run(Duration patience) {
  if (!tenure_.has_connection()) co_return std::vector<BatchFinding>{};
  const CatalogFacts facts = co_await learn_facts();
  sweeps_ = !expects_no_code();
  if (!can_share(facts)) {
    server_.catalog_facts().set(std::nullopt);
    co_return std::vector<BatchFinding>(shares_.size(), BatchFinding{FindingKind::cannot_share});
  }
  patience_ = patience;
  const Deadline began = Deadline::clock::now();
  Exchange::Trip trip = co_await exchange_.travel(script(facts), limits());
  took_ = Deadline::clock::now() - began;
  if (connection().is_broken()) tenure_.fail(connection().loss(), Doom::for_good);
  // Any member's code may have caught the cancel.
  if (trip.conversation.was_cancelled)
    co_return std::vector<BatchFinding>(shares_.size(), BatchFinding{FindingKind::must_leave});
  const std::vector<Reply> replies = trip.conversation.take_replies();

  std::size_t next = 0;
  const auto require_up_to = [&](std::size_t end) {
    for (; next < end; ++next) {
      if (replies[next].ok()) continue;
      server_.catalog_facts().set(std::nullopt);  // It may name one that is gone.
      const std::string& sql = trip.requests[next].statement.sql;
      tenure_.fail(replies[next].refused()
                       ? connection().error_of(replies[next], sql)
                       : std::make_exception_ptr(ResourceError{"the server skipped " + quote(sql)}),
                   Doom::for_good);
    }
  };
  std::vector<BatchFinding> findings(shares_.size(), BatchFinding{FindingKind::untried});
  for (std::size_t i = 0; i < shares_.size(); ++i) {
    const Part& share = shares_[i];
    require_up_to(share.start);
    findings[i] = finding_for(share, trip.requests, replies);
    next = share.end;
    if (share.is_kept && findings[i].error) tenure_.note_failure(findings[i].error, Doom::for_good);
    // After an error the server skips all up to the next Sync, and refuses the rest.
    const bool has_stopped = share.is_kept && share.end > share.start && !replies[share.end - 1].ok();
    if (has_stopped || findings[i].kind == FindingKind::must_leave) co_return findings;
  }
  require_up_to(replies.size());
  footprint_.hear_probe(replies.back());
  check_assumptions(facts, CatalogFacts::from(replies[replies.size() - 2]));
  co_return findings;
}

}  // namespace troth::postgres
