#include "config/plan.hpp"

#include "config/patterns.hpp"
#include "config/resource_types.hpp"
#include "config/table.hpp"
#include "resources/outbox/rows.hpp"
#include "resources/sql/tables/marks.hpp"

#include <troth/postgres_journal.hpp>

#include <algorithm>

namespace troth::config {
namespace {

namespace fs = std::filesystem;

using Tables = std::vector<std::pair<std::string, Table>>;

/// The resource that a key names.
Table& table_named(Table& table, std::string_view key, Tables& resources) {
  const std::string wanted = table.required(&Settings::text, key);
  std::vector<std::string> names;
  for (auto& [name, resource] : resources) {
    if (name == wanted) return resource;
    names.push_back(name);
  }
  table.refuse(key, "is " + quote(wanted) + ", and there is no such resource\n" +
                        (names.empty() ? "hint: add it" : hint_from(wanted, names)));
}

std::string type_of(Table& resource) { return as_keyword(resource.required(&Settings::text, "type")); }

std::optional<Dialect> dialect_of(Table& resource) {
  const std::string type = type_of(resource);
  if (type == "postgres" || type == "postgresql") return Dialect::postgres;
  return type == "mariadb" ? std::optional{Dialect::mariadb} : std::nullopt;
}

void read_manager(Table& file, ManagerOptions& options) {
  constexpr std::uint64_t most = 1'000'000;
  options.name = file.text("name").value_or(options.name);
  options.recovery_interval = file.duration("recovery_interval").value_or(options.recovery_interval);
  options.max_nesting = file.count("max_nesting", 1, most).value_or(options.max_nesting);
  options.max_branches = file.count("max_branches", 1, most).value_or(options.max_branches);
  options.max_backlog = file.count("max_backlog", 1, UINT32_MAX).value_or(options.max_backlog);
  options.deadlock_timeout = file.duration("deadlock_timeout").value_or(options.deadlock_timeout);
}

Plan::Resource read_resource(const std::string& name, Table& table,
                             const std::map<std::string, ResourceType>& types) {
  if (name.empty()) table.refuse_whole("a resource's name is empty");
  const std::string type = table.required(&Settings::text, "type");
  auto known = types.find(type);
  if (known == types.end()) known = types.find(as_keyword(type));
  if (known != types.end()) {
    Plan::Resource resource{name, known->second(table)};
    table.refuse_unknown_keys();
    return resource;
  }

  std::vector<std::string> names;
  names.reserve(types.size());
  for (const auto& entry : types) names.push_back(entry.first);
  try {
    table.refuse("type",
                 "is " + quote(type) + ", which this program does not know\n" + hint_from(type, names));
  } catch (const ConfigError&) {
    if (nearest(type, names)) throw;
    return {name, nullptr, std::current_exception()};
  }
}

void read_journal(Table& table, Tables& resources, Plan& plan) {
  const std::optional<fs::path> path = table.path("path");
  const std::optional<std::string> name = table.text("resource");
  const std::optional<Duration> lease = table.duration("lease");
  table.refuse_unknown_keys();
  if (path && name)
    table.refuse("resource",
                 "cannot go with path\nhint: keep path for a local journal, or resource for a shared one");
  if (!name) {
    if (lease)
      table.refuse("lease", "is only for a shared journal\nhint: remove it, or replace path with resource");
    plan.journal = table.required(&Settings::path, "path");
    return;
  }

  Table& host = table_named(table, "resource", resources);
  if (dialect_of(host) != Dialect::postgres)
    table.refuse("resource",
                 "is " + quote(*name) + ", which is not of type postgres\nhint: name one that is");
  PostgresJournalOptions options{.resource = *name, .credentials = read_credentials(host)};
  options.lease = lease.value_or(options.lease);
  if (options.lease < PostgresJournalOptions::shortest_lease ||
      options.lease > PostgresJournalOptions::longest_lease) {
    table.refuse("lease", "must be from 1s to 24h");
  }
  plan.shared_journal = [url = host.required(&Settings::text, "url"), options](Access access) mutable {
    options.access = access;
    return postgres_journal(url, options);
  };
  plan.tables[*name] += postgres_journal_tables();
}

void link_outbox(Table& table, Tables& resources, Plan& plan) {
  const std::string host = table.required(&Settings::text, "resource");
  const std::optional<Dialect> dialect = dialect_of(table_named(table, "resource", resources));
  if (!dialect)
    table.refuse("resource",
                 "is " + quote(host) + ", which is no database\nhint: name one of type postgres or mariadb");
  if (table.text("queue") && type_of(table_named(table, "queue", resources)) != "queue")
    table.refuse("queue", "is " + quote(*table.text("queue")) +
                              ", which is not of type queue\nhint: name one that is");
  const std::string script = tables::creation_script(outbox::schema, *dialect);
  if (plan.tables[host].find(script) == std::string::npos) plan.tables[host] += script;
}

/// Each folder has a lock, so a second use of one would be taken for another process.
void claim_folder(Table& table, const fs::path& path, std::vector<fs::path>& claimed) {
  if (std::ranges::count(claimed, path / "") > 0)
    table.refuse("path", "is already in use\nhint: give each a folder of its own");
  claimed.push_back(path / "");
}

}  // namespace

Plan read_plan(const fs::path& file, const OpenOptions& options) {
  Table top{file};
  Plan plan;
  plan.manager.logger = options.logger;
  plan.manager.listener = options.listener;
  read_manager(top, plan.manager);
  std::optional<Table> journal = top.table("journal");
  auto resources = top.tables("resources");
  static_cast<void>(read_patterns(top));
  top.refuse_unknown_keys();

  if (!journal) top.refuse_whole("there is no [journal] table\nhint: add one, with path = \"journal\"");
  read_journal(*journal, resources, plan);

  std::map<std::string, ResourceType> types = options.types;
  types.merge(built_in_types());
  std::vector<fs::path> folders{plan.journal / ""};
  std::vector<Plan::Resource> outboxes;
  for (auto& [name, table] : resources) {
    const std::string type = type_of(table);
    (type == "outbox" ? outboxes : plan.resources).push_back(read_resource(name, table, types));
    if (type == "outbox") link_outbox(table, resources, plan);
    if (type == "queue") claim_folder(table, plan.queues[name] = table.path("path").value(), folders);
    if (const std::optional<Dialect> dialect = dialect_of(table))
      plan.optional_tables[name] = tables::creation_script(tables::marks_schema, *dialect);
  }
  std::ranges::move(outboxes, std::back_inserter(plan.resources));
  return plan;
}

}  // namespace troth::config
