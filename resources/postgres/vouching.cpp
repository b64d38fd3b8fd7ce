#include "resources/postgres/vouching.hpp"

#include "resources/sql/conventions.hpp"

#include <algorithm>
#include <atomic>

namespace troth::postgres {
namespace {

constexpr std::size_t most_checks = 16;

constinit std::atomic<std::uint64_t> stretches = 0;

/// Fails if the table's columns have changed since this was prepared, or if its name now stands for another.
/// Gives a stamp that is new after any other change.
std::string check_of(const std::string& table) {
  // The server refuses a prepared query whose columns have changed. It reads the literals when it prepares,
  // which it does again after each change of the table, and calls the function each time.
  return "SELECT 'now'::pg_catalog.timestamptz, (NULL::" + table +
         ").* WHERE CASE WHEN pg_catalog.to_regclass('" + table + "') IS DISTINCT FROM '" + table +
         "'::pg_catalog.regclass THEN pg_catalog.current_setting('troth.the_name_has_moved')::bool"
         " ELSE true END";
}

/// Whether it is an ordinary table with no trigger, rule, policy or cascade, no type but the server's own and
/// enums, and no default, constraint or index that calls a function of the user's, or set_config.
const char* const is_inert = R"(
  SELECT relkind = 'r' AND NOT (relhasrules OR relrowsecurity OR relhassubclass OR relispartition)
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal)
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_constraint WHERE confrelid = c.oid
                    AND (confupdtype NOT IN ('a', 'r') OR confdeltype NOT IN ('a', 'r')))
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_attribute JOIN pg_catalog.pg_type t ON t.oid = atttypid
                    WHERE attrelid = c.oid AND typtype <> 'e' AND typnamespace <> 'pg_catalog'::regnamespace)
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend part JOIN pg_catalog.pg_depend code USING (classid, objid)
                    WHERE part.refclassid = c.tableoid AND part.refobjid = c.oid AND code.refclassid IN
                      ('pg_catalog.pg_proc'::regclass, 'pg_catalog.pg_operator'::regclass))
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = c.tableoid AND objid = c.oid
                    AND refclassid = 'pg_catalog.pg_proc'::regclass)
    AND NOT EXISTS (SELECT FROM (SELECT adbin FROM pg_catalog.pg_attrdef WHERE adrelid = c.oid UNION ALL
                                 SELECT conbin FROM pg_catalog.pg_constraint WHERE conrelid = c.oid) AS own (tree)
                    WHERE tree::text LIKE '%:funcid ' || 'pg_catalog.set_config'::regproc::oid || ' %')
  FROM pg_catalog.pg_class c WHERE c.oid = pg_catalog.to_regclass($1))";

const char* const can_be_locked =
    "SELECT relkind IN ('r', 'p') AND pg_catalog.has_table_privilege(oid, 'SELECT') FROM pg_catalog.pg_class"
    " WHERE oid = pg_catalog.to_regclass($1)";

/// An earlier or a weaker lock could deadlock with a migration, where the statement alone would not.
Request lock_of(const Table& table) {
  return Request::cached(sql::joined({"LOCK TABLE ONLY ", table.name, " IN ", table.lock, " MODE"}));
}

/// Drops the checks, and all before `start`, from a batch or from its replies.
template <class Item>
void strip(std::vector<Item>& items, std::size_t start, const std::vector<Vouching::Check>& checks) {
  auto kept = items.begin();
  auto check = checks.begin();
  for (std::size_t place = start; place < items.size(); ++place) {
    if (check != checks.end() && check->place == place) {
      ++check;
    } else {
      *kept++ = std::move(items[place]);
    }
  }
  items.erase(kept, items.end());
}

}  // namespace

Request Vouching::request_for(Statement statement, std::optional<std::vector<Table>> tables) {
  Request request{std::move(statement)};
  request.needs_vouching = true;
  request.tables = std::move(tables);
  return request;
}

void Vouching::begin(std::vector<Request>& batch, std::vector<Request> requests, StatementCache& cache,
                     bool may_check) {
  checked_.clear();
  stretch_ = ++stretches;
  is_first_stretch_ = true;
  has_vouched_for_all_ = !has_given_up_;
  inert_tables_ = 0;
  std::vector<Check> locked = vouch(requests, may_check && cache.is_usable() ? &cache : nullptr);
  // To start over after a statement has run would advance its sequences twice. So each table gets a first
  // look.
  checks_.clear();
  for (const Check& each : locked) {
    if (each.kind == Check::Kind::look && each.before != locked.front().before)
      checks_.push_back({Check::Kind::first_look, locked.front().before, each.request, each.table});
  }
  checks_.insert(checks_.end(), std::make_move_iterator(locked.begin()),
                 std::make_move_iterator(locked.end()));

  start_ = batch.size();
  batch.reserve(start_ + checks_.size() + requests.size());
  auto check = checks_.begin();
  for (std::size_t i = 0; i < requests.size(); ++i) {
    for (; check != checks_.end() && check->before == i; ++check) {
      check->place = batch.size();
      batch.push_back(std::move(check->request));
    }
    batch.push_back(std::move(requests[i]));
  }
}

std::vector<Request> Vouching::take_back(std::vector<Request> batch) const {
  strip(batch, start_, checks_);
  return batch;
}

const Vouching::Check* Vouching::check_at(std::size_t place) const {
  const auto found = std::ranges::find(checks_, place, &Check::place);
  return found == checks_.end() ? nullptr : &*found;
}

void Vouching::hear(Conversation& conversation, StatementCache& cache) {
  std::vector<Reply>& replies = conversation.replies;
  for (const Check& check : checks_) hear(check, replies[check.place], cache);
  const Check* culprit = check_at(conversation.first_failure());
  Reply error = culprit != nullptr ? std::move(replies[culprit->place]) : Reply{};
  strip(replies, start_, checks_);
  if (culprit != nullptr) replies[culprit->before] = std::move(error);
}

void Vouching::hear(const Check& check, const Reply& reply, StatementCache& cache) {
  if (!reply.ok() || check.kind == Check::Kind::first_look || check.kind == Check::Kind::lock) return;
  StatementCache::Nature& nature = cache.nature_of(check.table);
  if (check.kind == Check::Kind::kind) {
    nature.can_be_locked = reply.text() == "t";
    if (reply.text() == "f") cache.shun(check.table);
    return;
  }
  if (check.kind == Check::Kind::look) {
    stamp_has_held_ = nature.stamp == reply.text();
    if (!stamp_has_held_) nature = {true, reply.text()};
  } else if (stamp_has_held_) {
    // Otherwise the snapshot might be older than the change.
    nature.is_inert = reply.text() == "t";
  }
  if (nature.is_inert == true) ++inert_tables_;
}

std::vector<Vouching::Check> Vouching::vouch(std::vector<Request>& requests, StatementCache* cache) {
  std::vector<Check> checks;
  std::vector<std::string> asked;
  std::size_t place = 0;
  const auto is_checked = [&](const Table& table) {
    if (std::ranges::find(checked_, table.name) != checked_.end()) return true;
    if (cache == nullptr || cache->shuns(table.name) || checked_.size() == most_checks) return false;
    StatementCache::Nature& nature = cache->nature_of(table.name);
    if (!nature.can_be_locked) {
      if (asked.size() < most_checks && std::ranges::find(asked, table.name) == asked.end())
        checks.push_back({Check::Kind::kind, place,
                          Request{Statement{can_be_locked, asked.emplace_back(table.name)}}, table.name});
      return false;
    }
    checked_.push_back(table.name);
    checks.reserve(checks.size() + 2);
    checks.push_back({Check::Kind::lock, place, lock_of(table), table.name});
    if (nature.check.empty()) nature.check = check_of(table.name);
    checks.push_back({Check::Kind::look, place, Request::cached(nature.check), table.name});
    if (!nature.stamp.empty() && !nature.is_inert.has_value())
      checks.push_back({Check::Kind::nature, place, Request{Statement{is_inert, table.name}}, table.name});
    return true;
  };
  for (; place < requests.size(); ++place) {
    Request& request = requests[place];
    if (has_given_up_) request.caching = Caching::never;
    if (has_given_up_ || !request.needs_vouching) continue;
    if (!request.tables) {
      stretch_ = ++stretches;
      is_first_stretch_ = false;
      has_vouched_for_all_ = false;
      continue;
    }
    const bool lasts = is_first_stretch_ && std::ranges::all_of(*request.tables, is_checked);
    request.caching = lasts ? Caching::always : Caching::within_a_stretch;
    request.stretch = stretch_;
    has_vouched_for_all_ = has_vouched_for_all_ && lasts;
  }
  return checks;
}

}  // namespace troth::postgres
