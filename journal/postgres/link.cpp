#include "journal/postgres/link.hpp"

#include "journal/postgres/tables.hpp"

#include <algorithm>

namespace troth::journal {
namespace {

using postgres::Connection;
using postgres::Reply;
using postgres::Request;

constexpr std::size_t connections = 3;
constexpr std::size_t cached_statements = 64;
constexpr Duration reply_patience{10'000};

/// A commit is visible before the standby has it. A later one that waited proves that it does, and only a
/// transaction that wrote to the log waits.
const char* const wait_for_standby =
    "SELECT pg_catalog.pg_logical_emit_message(true, 'troth', '')"
    " WHERE pg_catalog.current_setting('synchronous_standby_names') <> ''";

[[noreturn]] void refuse(const std::string& message) {
  throw Refusal{std::make_exception_ptr(ResourceError{message})};
}

}  // namespace

std::string sqlstate_of(const Refusal& refusal) {
  return postgres::diagnose_pqxx(refusal.reason()).value_or(Cause{}).code;
}

Link::Link(JournalContext context, postgres::Url url, Access access)
    : context_(std::move(context)),
      url_(std::move(url)),
      access_(access),
      pool_({"journal", context_.run, context_.log}, connections, reply_patience,
            [this](const Event* /*interrupt*/) { return connect(postgres::tag_of(context_.run())); }) {}

Task<std::unique_ptr<Connection>> Link::connect(std::string label) {
  std::unique_ptr<Connection> connection;
  try {
    const postgres::Limits limits{closing_at_};
    connection = co_await Connection::open(url_, std::move(label), limits);
  } catch (...) {
    refuse("the journal does not answer: " + describe(std::current_exception()));
  }
  if (!connection->identity().is_pooled) connection->cache().set_capacity(cached_statements);
  co_return connection;
}

Task<const Place*> Link::place() {
  if (is_placed_) co_return &place_;
  const Semaphore::Permit turn = co_await placing_.acquire();
  if (!is_placed_) place_ = co_await find_place(*this, access_ == Access::create);
  is_placed_ = true;
  co_return &place_;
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
  std::unique_ptr<postgres::Pool::Lease> lease;
  try {
    lease = co_await pool_.lease(nullptr);
  } catch (const Refusal&) {
    throw;
  } catch (const ResourceError&) {
    refuse(title() + " is too slow to answer");
  }
  lease->connection().check_for_goodbye();
  if (lease->connection().is_broken()) co_await lease->replace(nullptr);
  co_return co_await transact_on(lease->connection(), std::move(statements), commit, reply_patience);
}

Task<Link::Result> Link::transact_on(Connection& connection, std::vector<Statement> statements, Commit commit,
                                     Duration patience) {
  check_identity(connection.identity());
  std::vector<Request> batch;
  batch.emplace_back(commit == Commit::read_only ? "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY"
                                                 : "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE");
  batch.emplace_back(commit == Commit::synchronous ? "SET LOCAL synchronous_commit = on"
                                                   : "SET LOCAL synchronous_commit = off");
  const auto first = std::ssize(batch);
  for (Statement& statement : statements) batch.emplace_back(std::move(statement));
  if (commit == Commit::synchronous) batch.emplace_back(wait_for_standby);
  batch.emplace_back("COMMIT");
  for (Request& request : batch)
    request.caching = is_placed_ ? postgres::Caching::always : postgres::Caching::never;

  const postgres::Limits limits{std::min<Deadline>(after(patience), closing_at_)};
  std::vector<Reply> replies = co_await connection.exchange(batch, limits);
  if (const auto failed = std::ranges::find_if_not(replies, &Reply::ok); failed != replies.end()) {
    connection.spoil();
    const std::exception_ptr error = connection.error_of(*failed, "");
    if (failed->refused()) throw Refusal{error};
    pool_.trim(0);  // The idle ones have probably shared its fate.
    throw ResourceError{"the journal does not answer: " + describe(error)};
  }
  if (commit == Commit::synchronous) misses_standby_ = connection.skipped_standby();
  if (connection.skipped_standby()) throw standby_error();
  replies.erase(replies.begin(), replies.begin() + first);
  co_return Result{std::move(replies), connection.identity()};
}

}  // namespace troth::journal
