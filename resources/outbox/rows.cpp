#include "resources/outbox/rows.hpp"

#include <set>

namespace troth::outbox {
namespace {

using tables::as_bytes;

/// One for the relay, and the rest for holds.
constexpr std::size_t connections = 5;
constexpr std::size_t rows_at_once = 2000;
constexpr Duration postponement{60'000};
constexpr Duration long_wait{60'000};
constexpr Duration locked_row_patience{5000};
constexpr Duration locked_row_pause{10};

std::vector<std::string> definitions(Dialect dialect) {
  if (dialect == Dialect::postgres) {
    return {R"(CREATE TABLE IF NOT EXISTS troth_outbox (
  number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  box text COLLATE "C" NOT NULL,
  xid text COLLATE "C" NOT NULL,
  id text COLLATE "C" NOT NULL,
  topic bytea NOT NULL,
  order_key bytea,
  body bytea NOT NULL,
  sent_at bigint NOT NULL,
  due bigint NOT NULL DEFAULT 0,
  attempts int NOT NULL DEFAULT 0,
  last_error bytea
) WITH (vacuum_truncate = false))",
            "CREATE INDEX IF NOT EXISTS troth_outbox_by_due ON troth_outbox (box, due, number)",
            "CREATE INDEX IF NOT EXISTS troth_outbox_by_key ON troth_outbox (box, order_key, number) WHERE "
            "order_key IS NOT NULL",
            R"(CREATE TABLE IF NOT EXISTS troth_outbox_holds (
  xid text COLLATE "C" PRIMARY KEY,
  box text COLLATE "C" NOT NULL,
  since bigint NOT NULL
) WITH (vacuum_truncate = false))"};
  }
  return {R"(CREATE TABLE IF NOT EXISTS troth_outbox (
  number bigint AUTO_INCREMENT PRIMARY KEY,
  box varbinary(129) NOT NULL,
  xid varbinary(160) NOT NULL,
  id varbinary(160) NOT NULL,
  topic varbinary(255) NOT NULL,
  order_key varbinary(255),
  `body` longblob NOT NULL,
  sent_at bigint NOT NULL,
  due bigint NOT NULL DEFAULT 0,
  attempts int NOT NULL DEFAULT 0,
  last_error blob,
  INDEX troth_outbox_by_due (box, due, number),
  INDEX troth_outbox_by_key (box, order_key, number)
) ENGINE = InnoDB ROW_FORMAT = DYNAMIC)",
          R"(CREATE TABLE IF NOT EXISTS troth_outbox_holds (
  xid varbinary(160) PRIMARY KEY,
  box varbinary(129) NOT NULL,
  since bigint NOT NULL
) ENGINE = InnoDB)"};
}

}  // namespace

const tables::Schema schema{"outbox", 1, "troth_outbox", definitions};

std::vector<std::string> as_sql(const std::vector<std::int64_t>& numbers) {
  std::vector<std::string> values;
  values.reserve(numbers.size());
  for (const std::int64_t number : numbers) values.push_back(std::to_string(number));
  return values;
}

std::string text_or_empty(const SqlField& field) {
  return field.as<std::optional<std::string>>().value_or("");
}

Rows::Rows(const Database& database, const ResourceContext& context)
    : box_(Xid::branch_for(context.application) + "/" + Xid::branch_for(context.name)),
      tables_(database, schema, connections) {}

std::string Rows::by(const char* index) const {
  return tables_.dialect() == Dialect::postgres ? "troth_outbox o"
                                                : "troth_outbox o FORCE INDEX (" + std::string{index} + ")";
}

Statement Rows::edit_of(const std::vector<std::int64_t>& numbers, const std::string& assignment) const {
  return Statement{
      tables::edit_by_key(tables_.dialect(), "troth_outbox", "number", as_sql(numbers), assignment)};
}

Statement Rows::insertion_of(const OutboxMessage& message, const Xid& xid) {
  const std::string branch = to_string(xid);
  // It runs in the user's session, where sql_mode may reserve the word, or take an empty value for NULL.
  const bool is_postgres = tables_.dialect() == Dialect::postgres;
  const std::string body = is_postgres ? "body" : "`body`";
  return tables_.placed(
      Statement{"INSERT INTO troth_outbox (box, xid, id, topic, order_key, " + body +
                    ", sent_at) VALUES (?, ?, ?, ?, ?, " + (is_postgres ? "?, " : "COALESCE(?, x''), ") +
                    tables::real_now_in(tables_.dialect()) + ")",
                box(), branch, message.id, as_bytes(message.topic),
                message.key.empty() ? Parameter{nullptr} : as_bytes(message.key), as_bytes(message.body)});
}

Task<> Rows::hold(Xid xid) {
  co_await tables_.create_if_missing();
  Statement insertion{"INSERT INTO troth_outbox_holds VALUES (?, ?, " + now() + ")", to_string(xid), box()};
  co_await tables_.run(std::move(insertion));
}

Task<bool> Rows::release(const Xid& xid) {
  const bool exist = co_await tables_.exist();
  if (!exist) co_return false;
  Statement removal{"DELETE FROM troth_outbox_holds WHERE xid = ?", to_string(xid)};
  const SqlResult result = co_await tables_.run(std::move(removal));
  co_return result.affected_rows() > 0;
}

Task<std::vector<PreparedBranch>> Rows::holds() {
  Statement question{"SELECT xid, since FROM troth_outbox_holds WHERE box = ?", box()};
  const SqlResult result = co_await tables_.run(std::move(question));
  std::vector<PreparedBranch> branches;
  for (const SqlRow& row : result)
    branches.push_back(
        {row[0].as<std::string>(), std::chrono::sys_time<Duration>{Duration{row[1].as<long>()}}});
  co_return branches;
}

std::string Rows::unconfirmed_server() const {
  // InnoDB shows a commit while its log is still being synced. PostgreSQL does so only if it does not wait
  // for the disk, or if the wait for the standby was cut short.
  if (tables_.dialect() != Dialect::postgres) return "'this one'";
  return "CASE WHEN pg_catalog.current_setting('synchronous_standby_names') <> ''"
         " OR pg_catalog.current_setting('synchronous_commit') = 'off'"
         " THEN extract(epoch FROM pg_catalog.pg_postmaster_start_time())::text END";
}

/// The log is in order, so a later write that is durable proves it for all before.
Task<> Rows::confirm_commits(std::string server) {
  if (tables_.dialect() == Dialect::postgres) {
    Statement write{
        "SELECT pg_catalog.pg_logical_emit_message(true, 'troth', '')"
        " WHERE extract(epoch FROM pg_catalog.pg_postmaster_start_time())::text = ?",
        server};
    const SqlResult written = co_await tables_.run(std::move(write));
    if (written.empty()) throw ResourceError{"the database has restarted or failed over"};
    co_return;
  }
  const std::string name = "confirmation " + to_string(detail::random_run_id());
  Statement insertion{"INSERT INTO troth_outbox_holds VALUES (?, '', 0)", name};
  Statement removal{"DELETE FROM troth_outbox_holds WHERE xid = ?", name};
  tables::Tables::Local local = tables_.begin();
  co_await local.run(std::move(insertion));
  co_await local.run(std::move(removal));
  co_await local.commit();
}

/// On MariaDB, a locking search of an index keeps the entry of a row that it skips. The relay that has the
/// row needs that entry to delete it, and a deadlock there repeats a message. So rows are locked by their
/// numbers.
Task<std::size_t> Rows::change(const char* index, Statement condition, std::string assignment,
                               bool resumes_their_keys) {
  condition.parameters.insert(condition.parameters.begin(), box());
  const auto selection = [&](const char* way, const std::string& rest) {
    Statement statement = condition;
    statement.sql = "SELECT number, order_key FROM " + by(way) + " WHERE box = ? AND " + condition.sql + rest;
    return statement;
  };
  for (std::size_t total = 0;;) {
    Statement search = selection(index, " LIMIT " + std::to_string(rows_at_once));
    const SqlResult seen = co_await tables_.run(std::move(search));
    if (seen.empty()) co_return total;
    std::vector<std::string> candidates;
    for (const SqlRow& row : seen) candidates.push_back(std::to_string(row[0].as<std::int64_t>()));

    tables::Tables::Local local = tables_.begin();
    Statement locking =
        selection("PRIMARY", " AND number IN " + tables::sql_list(candidates) + " FOR UPDATE SKIP LOCKED");
    const SqlResult found = co_await local.run(std::move(locking));
    std::vector<std::int64_t> numbers;
    std::set<std::string> keys;
    for (const SqlRow& row : found) {
      numbers.push_back(row[0].as<std::int64_t>());
      if (resumes_their_keys && !row[1].is_null()) keys.insert(row[1].as<std::string>());
    }
    if (!numbers.empty()) {
      Statement edit = edit_of(numbers, assignment);
      co_await local.run(std::move(edit));
    }
    co_await local.commit();
    for (const std::string& key : keys) co_await resume(key);
    total += numbers.size();
    if (numbers.empty() || seen.size() < rows_at_once) co_return total;
  }
}

Task<> Rows::promote() {
  Statement condition{"due > 0 AND due <= " + now()};
  std::string assignment = "due = 0";
  co_await change("troth_outbox_by_due", std::move(condition), std::move(assignment));
}

Task<> Rows::postpone_after(std::string key, std::int64_t number) {
  Statement condition{"order_key = ? AND number > ? AND due = 0", as_bytes(key), number};
  std::string assignment = "due = " + now() + " + " + std::to_string(postponement.count());
  const std::size_t count =
      co_await change("troth_outbox_by_key", std::move(condition), std::move(assignment));
  if (count == 0) co_return;
  // Whoever has freed the key meanwhile found none of these to resume.
  Statement question{"SELECT 1 FROM troth_outbox WHERE number = ? AND attempts > 0", number};
  const SqlResult obstacle = co_await tables_.run(std::move(question));
  if (obstacle.empty()) co_await resume(std::move(key));
}

/// A pass skips a row that is locked. On MariaDB, a relay's batch locks the row that follows its own too.
Task<> Rows::resume(std::string key) {
  const std::string postponed = "order_key = ? AND due > 0 AND attempts = 0";
  for (const Deadline deadline = after(locked_row_patience);;) {
    Statement condition{postponed, as_bytes(key)};
    std::string assignment = "due = 0";
    co_await change("troth_outbox_by_key", std::move(condition), std::move(assignment));
    Statement question{"SELECT 1 FROM troth_outbox WHERE box = ? AND " + postponed + " LIMIT 1", box(),
                       as_bytes(key)};
    const SqlResult skipped = co_await tables_.run(std::move(question));
    if (skipped.empty() || Deadline::clock::now() > deadline) co_return;
    co_await sleep_for(locked_row_pause);
  }
}

Task<bool> Rows::has_ready() {
  Statement question{"SELECT 1 FROM troth_outbox WHERE box = ? AND due = 0 LIMIT 1", box()};
  const SqlResult result = co_await tables_.run(std::move(question));
  co_return !result.empty();
}

Task<std::vector<std::string>> Rows::warnings() {
  Statement question{"SELECT (SELECT count(*) FROM troth_outbox WHERE box = ? AND due = -1), (SELECT " +
                         now() +
                         " - sent_at FROM troth_outbox WHERE box = ? AND due = 0 ORDER BY number LIMIT 1)",
                     box(), box()};
  const SqlResult result = co_await tables_.run(std::move(question));
  std::vector<std::string> lines;
  if (const auto count = result[0][0].as<std::uint64_t>(); count > 0) {
    lines.push_back(std::to_string(count) + (count == 1 ? " message is" : " messages are") +
                    " parked\nhint: `troth outbox` says why");
  }
  if (result[0][1].as<std::optional<long>>() > long_wait.count()) {
    lines.emplace_back(
        "messages have waited for over a minute\nhint: check that the sink is up and a relay runs. "
        "`troth outbox` shows the backlog");
  }
  co_return lines;
}

Task<OutboxBacklog> Rows::backlog() {
  OutboxBacklog backlog;
  const bool exist = co_await tables_.exist();
  if (!exist) co_return backlog;
  Statement totals{
      "SELECT count(CASE WHEN due >= 0 THEN 1 END), count(CASE WHEN due < 0 THEN 1 END), coalesce(" + now() +
          " - min(CASE WHEN due >= 0 THEN sent_at END), 0) FROM troth_outbox WHERE box = ?",
      box()};
  const SqlResult counts = co_await tables_.run(std::move(totals));
  backlog.waiting = counts[0][0].as<std::uint64_t>();
  backlog.parked = counts[0][1].as<std::uint64_t>();
  backlog.longest_wait = Duration{counts[0][2].as<long>()};

  Statement oldest{
      "SELECT id, topic, order_key, attempts, last_error FROM troth_outbox WHERE box = ? AND due = -1 "
      "ORDER BY number LIMIT 100",
      box()};
  const SqlResult rows = co_await tables_.run(std::move(oldest));
  for (const SqlRow& row : rows) {
    backlog.oldest_parked.push_back({row[0].as<std::string>(), row[1].as<std::string>(),
                                     text_or_empty(row[2]), row[3].as<std::uint32_t>(),
                                     text_or_empty(row[4])});
  }
  co_return backlog;
}

Task<std::size_t> Rows::retry(std::optional<std::string> id) {
  const bool exist = co_await tables_.exist();
  if (!exist) co_return 0;
  Statement condition = id ? Statement{"due = -1 AND id = ?", printable(*id)} : Statement{"due = -1"};
  std::string assignment = "due = 0, attempts = 0";
  co_return co_await change("troth_outbox_by_due", std::move(condition), std::move(assignment), true);
}

Task<bool> Rows::drop(std::string id) {
  const bool exist = co_await tables_.exist();
  if (!exist) co_return false;
  Statement condition{"due = -1 AND id = ?", printable(id)};
  std::string removal;
  const std::size_t count =
      co_await change("troth_outbox_by_due", std::move(condition), std::move(removal), true);
  co_return count > 0;
}

}  // namespace troth::outbox
