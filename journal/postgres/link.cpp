#include "journal/postgres/link.hpp"

#include "journal/postgres/tables.hpp"

#include <algorithm>

namespace troth::journal {
namespace {

using postgres::Connection;
using postgres::Reply;
using postgres::Request;

constexpr Duration reply_patience{10'000};

/// What the role or the database may have set otherwise.
Request settings_for(const Connection& connection, Commit commit) {
  return Request{
      "SELECT " + connection.lifting_timeouts() + ", pg_catalog.set_config('lock_timeout', '0', true)" +
      (commit == Commit::synchronous ? "" : ", pg_catalog.set_config('synchronous_commit', 'off', true)")};
}

[[noreturn]] void refuse(const std::string& message) {
  throw Refusal{std::make_exception_ptr(ResourceError{message})};
}

/// In a handler.
[[noreturn]] void refuse_for_silence() {
  refuse("the journal does not answer: " + describe(std::current_exception()));
}

}  // namespace

std::string sqlstate_of(const Refusal& refusal) {
  return postgres::diagnose_pqxx(refusal.reason()).value_or(Cause{}).code;
}

Link::Link(JournalContext context, postgres::Url url, Access access, CredentialSource credentials)
    : context_(std::move(context)),
      access_(access),
      server_({.name = "journal", .run = context_.run, .log = context_.log}, std::move(url),
              {.pool = 3,
               .pool_wait = reply_patience,
               .statement_cache = 64,
               .credentials = std::move(credentials)}) {
  server_.reserve_for_own_work();
}

Task<std::unique_ptr<Connection>> Link::connect(std::string label) {
  try {
    const postgres::Limits limits{std::min<Deadline>(after(sql::longest_own_connect), closing_at_)};
    std::unique_ptr<Connection> connection = co_await server_.open(std::move(label), limits);
    if (const std::exception_ptr error = connection->standby_error()) std::rethrow_exception(error);
    co_return connection;
  } catch (...) {
    refuse_for_silence();
  }
}

void Link::give_up(std::unique_ptr<Connection> connection) {
  if (connection) server_.orphans().adopt(*connection);
}

Task<const Place*> Link::place() {
  if (!is_placed_) co_await errands().run(settle_in());
  co_return &place_;
}

Task<> Link::settle_in() {
  const Semaphore::Permit turn = co_await placing_.acquire();
  if (!is_placed_) place_ = co_await find_place(*this, access_ == Access::create);
  is_placed_ = true;
}

ResourceError Link::standby_error() const {
  return ResourceError{"the synchronous standby of " + title() +
                       " does not confirm\nhint: start one, or clear synchronous_standby_names"};
}

void Link::rely_on(std::string timeline) {
  const std::lock_guard lock{mutex_};
  relied_on_ = {context_.run(), std::move(timeline)};
}

void Link::check_identity(const postgres::Identity& identity) const {
  if (is_placed_ && identity.server != place_.server) {
    refuse(title() +
           " is not the one that this process opened\nhint: point the url at that server again, or restart");
  }
  const std::lock_guard lock{mutex_};
  const auto& [run, timeline] = relied_on_;
  if (run != context_.run() || timeline.empty() || timeline == identity.history) return;
  throw Refusal{std::make_exception_ptr(Fenced{
      title() + " was restored, or failed over with no synchronous standby, and may have lost decisions"})};
}

Task<Link::Result> Link::transact(Statement statement, Commit commit) {
  std::vector<Statement> statements;
  statements.push_back(std::move(statement));
  return transact(std::move(statements), commit);
}

Task<Link::Result> Link::transact(std::vector<Statement> statements, Commit commit) {
  return errands().run(transact_in_turn(std::move(statements), commit));
}

Task<Link::Result> Link::transact_in_turn(std::vector<Statement> statements, Commit commit) {
  std::unique_ptr<sql::Pool::Lease> lease;
  try {
    lease = co_await server_.pool().lease(std::min<Deadline>(after(sql::longest_own_connect), closing_at_));
    co_await lease->replace_if_closed();
  } catch (const ResourceError&) {
    refuse(title() + " is too slow to answer");
  } catch (...) {
    refuse_for_silence();
  }

  const auto connection = [&]() -> Connection& { return static_cast<Connection&>(lease->connection()); };
  if (connection().is_pooled()) {
    try {
      co_return co_await transact_on(connection(), statements, commit, reply_patience);
    } catch (const Refusal&) {
      if (!connection().has_moved()) throw;
    }
    try {
      co_await lease->replace();
    } catch (...) {
      refuse_for_silence();
    }
  }
  co_return co_await transact_on(connection(), std::move(statements), commit, reply_patience);
}

Task<Link::Result> Link::transact_on(Connection& connection, std::vector<Statement> statements, Commit commit,
                                     Duration patience) {
  check_identity(connection.identity());
  std::vector<Request> batch;
  batch.emplace_back(commit == Commit::read_only ? "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY"
                                                 : "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE");
  batch.push_back(settings_for(connection, commit));
  if (connection.is_pooled()) batch.push_back(connection.guard());
  const auto first = std::ssize(batch);
  for (Statement& statement : statements) batch.emplace_back(std::move(statement));
  if (commit == Commit::synchronous) {
    batch.push_back(postgres::Seal::request());
    batch.push_back(postgres::confirmation(connection));  // For what it has only read.
  }
  const std::size_t step = batch.size();
  batch.emplace_back("COMMIT");
  for (Request& request : batch)
    request.caching = is_placed_ ? postgres::Caching::always : postgres::Caching::never;

  const postgres::Limits limits{std::min<Deadline>(after(patience), closing_at_)};
  postgres::Conversation conversation = co_await connection.converse(batch, limits);
  const postgres::StepResult result = judge(connection, batch, conversation, step);
  if (commit == Commit::synchronous && conversation.is_whole && result.has_taken_effect())
    misses_standby_ = conversation.has_standby_warning;
  if (!result.is_done()) {
    connection.spoil();
    const bool was_denied =
        std::ranges::count(conversation.replies, postgres::no_privilege, &Reply::sqlstate) > 0;
    const std::optional<Check> obstacle = connection.rights().journal_obstacle();
    if (result.is_refused() && was_denied && obstacle) refuse(obstacle->finding + "\nhint: " + obstacle->fix);
    if (result.is_refused()) throw Refusal{result.error()};
    if (conversation.has_standby_warning) throw standby_error();
    server_.pool().trim(0);  // The idle ones have probably shared its fate.
    throw ResourceError{"the journal does not answer: " + describe(result.error())};
  }
  std::vector<Reply>& replies = conversation.replies;
  replies.erase(replies.begin(), replies.begin() + first);
  co_return Result{std::move(replies), connection.identity(), connection.is_pooled()};
}

}  // namespace troth::journal
