#include "journal/postgres/tables.hpp"

#include <troth/postgres_journal.hpp>

#include <array>
#include <charconv>

namespace troth {
namespace {

constexpr int format_version = 1;
constexpr int version_with_votes = 2;

const std::array definitions{
    R"(CREATE TABLE IF NOT EXISTS troth_journal_version (version int PRIMARY KEY))",
    R"(INSERT INTO troth_journal_version SELECT 1 WHERE NOT EXISTS (SELECT FROM troth_journal_version))",
    R"(CREATE TABLE IF NOT EXISTS troth_journals (
  journal int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  application text NOT NULL UNIQUE))",
    R"(CREATE TABLE IF NOT EXISTS troth_runs (
  run text COLLATE "C" PRIMARY KEY,
  journal int NOT NULL,
  record bytea NOT NULL,
  process text NOT NULL,
  server text NOT NULL,
  timeline text NOT NULL,
  is_direct boolean NOT NULL,
  lease_ms bigint NOT NULL,
  beat_at timestamptz NOT NULL,
  fenced_at timestamptz
) WITH (fillfactor = 20))",
    R"(CREATE TABLE IF NOT EXISTS troth_gates (
  run text COLLATE "C",
  gate int,
  PRIMARY KEY (run, gate)))",
    R"(CREATE TABLE IF NOT EXISTS troth_decisions (
  journal int,
  run text COLLATE "C",
  sequence bigint,
  record bytea,
  PRIMARY KEY (journal, run, sequence)
) WITH (vacuum_truncate = false))",
    R"(CREATE TABLE IF NOT EXISTS troth_notes (
  journal int,
  run text COLLATE "C",
  sequence bigint,
  branch text COLLATE "C",
  number bigint,
  record bytea NOT NULL,
  PRIMARY KEY (journal, run, sequence, branch, number)
) WITH (vacuum_truncate = false))",
    R"(CREATE TABLE IF NOT EXISTS troth_history (
  number bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  journal int NOT NULL,
  record bytea NOT NULL))"};

}  // namespace

std::string postgres_journal_tables() {
  std::string sql;
  for (const char* definition : definitions) sql.append(definition).append(";\n");
  return sql + "-- The application's role needs SELECT, INSERT, UPDATE and DELETE on each.\n";
}

namespace journal {
namespace {

using postgres::no_privilege;

constexpr std::string_view no_schema = "3F000";

[[noreturn]] void refuse_missing(const Link& link) {
  throw NotStarted{
      "there is no journal of " + quote(link.context().application) + " on " + link.address() +
      "\nhint: check name and the url in the config. The application creates it when it first starts"};
}

/// Empty if there are no tables.
Task<std::string> find_schema(Link& link) {
  Statement question{
      "SELECT relnamespace::regnamespace FROM pg_catalog.pg_class WHERE oid = "
      "pg_catalog.to_regclass('troth_journal_version')"};
  const Link::Result found = co_await link.transact(std::move(question), Commit::read_only);
  co_return found.replies[0].text();
}

Task<> create_tables(Link& link) {
  std::vector<Statement> statements;
  statements.emplace_back(sql::lock_for_creating);
  for (const char* definition : definitions) statements.emplace_back(definition);
  co_await link.transact(std::move(statements), Commit::synchronous);
}

Task<> check_version(Link& link) {
  Statement question{"SELECT coalesce(max(version), 0) FROM troth_journal_version"};
  const Link::Result found = co_await link.transact(std::move(question), Commit::read_only);
  const std::string version = found.replies[0].text();
  if (version == std::to_string(format_version) || version == std::to_string(version_with_votes)) co_return;
  throw ConfigError{link.title() + " has format version " + version +
                    ", and this release of Troth reads up to " + std::to_string(version_with_votes) +
                    "\nhint: use the release that wrote it"};
}

Task<Place> look_up(Link& link, bool may_create) {
  std::string schema = co_await find_schema(link);
  if (schema.empty()) {
    if (!may_create) refuse_missing(link);
    co_await create_tables(link);
    schema = co_await find_schema(link);
  }
  co_await check_version(link);

  const std::string& application = link.context().application;
  std::vector<Statement> statements;
  if (may_create) {
    statements.emplace_back(
        "INSERT INTO troth_journals (application) SELECT $1::text"
        " WHERE NOT EXISTS (SELECT FROM troth_journals WHERE application = $1) ON CONFLICT DO NOTHING",
        application);
  }
  statements.emplace_back("SELECT journal FROM troth_journals WHERE application = $1", application);
  const std::size_t last = statements.size() - 1;
  const Link::Result found =
      co_await link.transact(std::move(statements), may_create ? Commit::synchronous : Commit::read_only);
  if (found.replies[last].rows() == 0) refuse_missing(link);
  co_return Place{found.replies[last].text(), std::move(schema), found.identity.server};
}

}  // namespace

Task<Place> find_place(Link& link, bool may_create) {
  try {
    co_return co_await look_up(link, may_create);
  } catch (const Refusal& refusal) {
    if (sqlstate_of(refusal) != no_privilege && sqlstate_of(refusal) != no_schema) throw;
    throw ConfigError{link.title() +
                      " cannot be used: " + std::string{detail::split_hint(refusal.what()).cause} +
                      "\nhint: `troth schema` prints the SQL for its tables, and the rights that they need"};
  }
}

Task<std::string> find_identity(Link& link) {
  const Place* place = co_await link.place();
  std::vector<Statement> statements;
  // The version is for all applications of these tables. Those that do not serve may still be of release 1.0.
  statements.emplace_back(
      "UPDATE troth_journal_version SET version = $2 WHERE version < $2"
      " AND NOT EXISTS (SELECT FROM troth_journals WHERE journal <> $1)",
      place->journal, version_with_votes);
  // A row of a table that is there, because the role may not be able to create another.
  const std::string own = "-" + place->journal;
  statements.emplace_back(
      "INSERT INTO troth_notes VALUES ($1, '', 0, 'identity', 0, $2) ON CONFLICT DO NOTHING", own,
      as_bytes(to_string(detail::random_run_id())));
  statements.emplace_back("SELECT encode(record, 'hex') FROM troth_notes WHERE journal = $1", own);
  const Link::Result result = co_await link.transact(std::move(statements), Commit::synchronous);
  co_return from_hex(result.replies[2].text());
}

std::string from_hex(const std::string& digits) {
  std::string bytes(digits.size() / 2, '\0');
  for (std::size_t i = 0; i < bytes.size(); ++i) {
    unsigned char byte = 0;
    std::from_chars(&digits[2 * i], &digits[2 * i] + 2, byte, 16);
    bytes[i] = static_cast<char>(byte);
  }
  return bytes;
}

}  // namespace journal
}  // namespace troth
