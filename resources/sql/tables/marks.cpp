#include "resources/sql/tables/marks.hpp"

namespace troth::tables {
namespace {

constexpr std::size_t longest_name = 200;
constexpr std::size_t longest_key = 255;
/// A call adds at most one row, so pruning keeps up.
constexpr std::uint64_t calls_between_prunes = 250;
constexpr std::size_t rows_at_once = 500;

std::vector<std::string> definitions(Dialect dialect) {
  if (dialect == Dialect::postgres) {
    return {R"(CREATE TABLE IF NOT EXISTS troth_marks (
  owner bytea,
  id bytea,
  mark smallint NOT NULL,
  ended_at bigint,
  calls bigint NOT NULL DEFAULT 1,
  PRIMARY KEY (owner, id)))",
            "CREATE INDEX IF NOT EXISTS troth_marks_by_age ON troth_marks (owner, ended_at)"};
  }
  return {R"(CREATE TABLE IF NOT EXISTS troth_marks (
  owner varbinary(255),
  id varbinary(255),
  mark smallint NOT NULL,
  ended_at bigint,
  calls bigint NOT NULL DEFAULT 1,
  PRIMARY KEY (owner, id),
  INDEX troth_marks_by_age (owner, ended_at)
) ENGINE = InnoDB ROW_FORMAT = DYNAMIC)"};
}

}  // namespace

const Schema marks_schema{"marks", 1, "troth_marks", definitions};

Marks::Marks(Database& database, const char* kind, const std::string& name, Duration keep)
    : database_(database),
      owner_(std::string{kind} + "/" + name),
      title_(std::string{kind} + " " + quote(name)),
      keep_(keep),
      tables_(database, marks_schema, 1) {
  if (name.empty() || name.size() > longest_name)
    throw ConfigError{"the name of " + title_ + " must have 1 to 200 bytes"};
  if (keep <= Duration::zero()) throw ConfigError{"keep of " + title_ + " must be positive"};
}

Task<> Marks::get_ready(const Branch& branch, const std::string& key) {
  if (key.empty() || key.size() > longest_key) {
    throw IllegalState{title_ + " got an id of " + std::to_string(key.size()) +
                       " bytes\nhint: it must have 1 to 255"};
  }
  if (branch.context().autocommit || branch.context().read_only)
    throw IllegalState{title_ + " needs a transaction that may write\nhint: use the one that does the work"};
  co_await tables_.create_if_missing(branch.context());
  if (calls_++ % calls_between_prunes != 0) co_return;
  // If it fails, old rows do no harm, and the caller's own work may still succeed.
  const Errand<std::size_t> pruning = tables_.errands().start(prune_some());
  co_await wait({.event = &pruning.done(), .interrupt = &branch.context().aborted});
}

Task<SqlResult> Marks::run(Branch& branch, Statement statement) {
  return database_.execute_own(branch, tables_.placed(std::move(statement)), Database::Numbering::none);
}

Task<std::optional<Mark>> Marks::add(Branch& branch, const std::string& key, Mark mark) {
  const Dialect dialect = database_.dialect();
  // With INSERT IGNORE, two repeats would each hold a shared lock, and deadlock on the change.
  const std::string sql =
      "INSERT INTO troth_marks (owner, id, mark, ended_at) VALUES (?, ?, ?, " +
      (mark == Mark::reserved ? "NULL" : real_now_in(dialect)) + ") " +
      (dialect == Dialect::postgres
           ? "ON CONFLICT (owner, id) DO UPDATE SET calls = troth_marks.calls + 1 RETURNING calls"
           : "ON DUPLICATE KEY UPDATE calls = calls + 1");
  Statement insertion{sql, as_bytes(owner_), as_bytes(key), static_cast<int>(mark)};
  const SqlResult result = co_await run(branch, std::move(insertion));
  if (dialect == Dialect::postgres ? result[0][0].as<long>() == 1 : result.affected_rows() == 1)
    co_return std::nullopt;
  co_return co_await find(branch, key);
}

Task<std::optional<Mark>> Marks::find(Branch& branch, const std::string& key) {
  Statement question{"SELECT mark FROM troth_marks WHERE owner = ? AND id = ? LIMIT 1 FOR UPDATE",
                     as_bytes(owner_), as_bytes(key)};
  const SqlResult result = co_await run(branch, std::move(question));
  if (result.empty()) co_return std::nullopt;
  co_return static_cast<Mark>(result[0][0].as<int>());
}

Task<> Marks::change(Branch& branch, const std::string& key, Mark mark) {
  Statement update{"UPDATE troth_marks SET mark = ?, ended_at = " + real_now_in(database_.dialect()) +
                       " WHERE owner = ? AND id = ?",
                   static_cast<int>(mark), as_bytes(owner_), as_bytes(key)};
  co_await run(branch, std::move(update));
}

Task<> Marks::count_repeat(Branch& branch, const std::string& key) {
  Statement update{"UPDATE troth_marks SET calls = calls + 1 WHERE owner = ? AND id = ?", as_bytes(owner_),
                   as_bytes(key)};
  co_await run(branch, std::move(update));
}

Task<std::size_t> Marks::prune_some() {
  const bool is_postgres = tables_.dialect() == Dialect::postgres;
  Tables::Local local = tables_.begin();
  // It must not wait: the caller's own transaction may hold one of them.
  Statement question{
      std::string{"SELECT id FROM troth_marks "} + (is_postgres ? "" : "FORCE INDEX (troth_marks_by_age) ") +
          "WHERE owner = ? AND ended_at < " + now_in(tables_.dialect()) + " - ? ORDER BY ended_at LIMIT " +
          std::to_string(rows_at_once) + " FOR UPDATE SKIP LOCKED",
      as_bytes(owner_), keep_.count()};
  const SqlResult old = co_await local.run(std::move(question));
  if (!old.empty()) {
    const std::vector<std::string> places(old.size(), "?");
    Statement removal{edit_by_key(tables_.dialect(), "troth_marks", "id", places) + " AND owner = ?"};
    for (const SqlRow& row : old) removal.parameters.push_back(as_bytes(row[0].as<std::string>()));
    removal.parameters.push_back(as_bytes(owner_));
    co_await local.run(std::move(removal));
  }
  co_await local.commit();
  co_return old.size();
}

Task<std::size_t> Marks::prune() {
  const bool exists = co_await tables_.exist();
  std::size_t total = 0;
  for (std::size_t count = rows_at_once; exists && count == rows_at_once; total += count)
    count = co_await tables_.errands().run(prune_some());
  co_return total;
}

}  // namespace troth::tables
