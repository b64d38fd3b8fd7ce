#include "config/plan.hpp"

#include "config/patterns.hpp"
#include "config/table.hpp"
#include "resources/sql/tables/marks.hpp"

#include <algorithm>

namespace troth::config {
namespace {

namespace fs = std::filesystem;

using Tables = std::vector<std::pair<std::string, Table>>;

/// A blank one for a type of the application's own.
Adapter adapter_of(Table& resource, const Adapters& all) {
  const std::string type = as_keyword(resource.required(&Settings::text, "type"));
  const auto found = std::ranges::find_if(
      all, [&](const Adapter& adapter) { return std::ranges::count(adapter.types, type) > 0; });
  return found == all.end() ? Adapter{} : *found;
}

void refuse_if_left_out(Table& resource, const Adapters& all) {
  if (const char* option = adapter_of(resource, all).missing_option) {
    resource.refuse("type", "is " + quote(resource.required(&Settings::text, "type")) +
                                ", which this build of Troth left out\nhint: build it with -D" + option +
                                "=ON");
  }
}

/// The resource that a key names.
Table& table_named(Table& table, std::string_view key, Tables& resources, const Adapters& all) {
  const std::string wanted = table.required(&Settings::text, key);
  std::vector<std::string> names;
  for (auto& [name, resource] : resources) {
    names.push_back(name);
    if (name != wanted) continue;
    refuse_if_left_out(resource, all);
    return resource;
  }
  table.refuse(key, "is " + quote(wanted) + ", and there is no such resource\n" +
                        (names.empty() ? "hint: add it" : hint_from(wanted, names)));
}

void read_manager(Table& file, ManagerOptions& options) {
  constexpr std::uint64_t most = 1'000'000;
  options.name = file.text("name").value_or(options.name);
  options.recovery_interval = file.duration("recovery_interval").value_or(options.recovery_interval);
  options.max_nesting = file.count("max_nesting", 1, most).value_or(options.max_nesting);
  options.max_branches = file.count("max_branches", 1, most).value_or(options.max_branches);
  options.max_backlog = file.count("max_backlog", 1, UINT32_MAX).value_or(options.max_backlog);
  options.deadlock_timeout = file.duration("deadlock_timeout").value_or(options.deadlock_timeout);
  options.max_batch_members = file.count("max_batch_members", 1, most).value_or(options.max_batch_members);
  options.max_batch_bytes = file.count("max_batch_bytes", 1, UINT32_MAX).value_or(options.max_batch_bytes);
  options.batch_patience = file.duration("batch_patience").value_or(options.batch_patience);
}

Plan::Resource read_resource(const std::string& name, Table& table,
                             const std::map<std::string, ResourceType>& types, const Adapters& all) {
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
    refuse_if_left_out(table, all);
    table.refuse("type",
                 "is " + quote(type) + ", which this program does not know\n" + hint_from(type, names));
  } catch (const ConfigError&) {
    if (nearest(type, names) && adapter_of(table, all).missing_option == nullptr) throw;
    return {name, nullptr, std::current_exception()};
  }
}

void read_journal(Table& table, Tables& resources, const Adapters& all, Plan& plan) {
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

  Table& host = table_named(table, "resource", resources, all);
  const std::optional<Dialect> dialect = adapter_of(host, all).dialect;
  for (const Adapter& store : all) {
    if (store.read_journal == nullptr || !dialect || store.dialect != dialect) continue;
    plan.shared_journal = store.read_journal(table, host);
    plan.tables[*name] += store.tables(*dialect);
    return;
  }
  table.refuse("resource", "is " + quote(*name) + ", which is not of type postgres\nhint: name one that is");
}

ServerBuilder read_serve(Table& table, const Adapters& all) {
  for (const Adapter& adapter : all) {
    if (adapter.read_serve == nullptr) continue;
    ServerBuilder server = adapter.read_serve(table);
    table.refuse_unknown_keys();
    return server;
  }
  table.refuse_whole("this build of Troth left out services\nhint: build it with -DTROTH_SERVICE=ON");
}

/// For a resource that lives in a database.
void link_guest(Table& table, Tables& resources, const Adapters& all, Plan& plan) {
  const std::string host = table.required(&Settings::text, "resource");
  const std::optional<Dialect> dialect =
      adapter_of(table_named(table, "resource", resources, all), all).dialect;
  if (!dialect)
    table.refuse("resource",
                 "is " + quote(host) + ", which is no database\nhint: name one of type postgres or mariadb");
  if (table.text("queue") && !adapter_of(table_named(table, "queue", resources, all), all).is_a_queue)
    table.refuse("queue", "is " + quote(*table.text("queue")) +
                              ", which is not of type queue\nhint: name one that is");
  const std::string script = adapter_of(table, all).tables(*dialect);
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
  std::optional<Table> serve = top.table("serve");
  auto resources = top.tables("resources");
  static_cast<void>(read_patterns(top));
  top.refuse_unknown_keys();

  if (!journal) top.refuse_whole("there is no [journal] table\nhint: add one, with path = \"journal\"");
  Adapters all = adapters();
  for (Adapter& adapter : all) {
    const auto is_supplied = [&](const std::string& type) { return options.types.contains(type); };
    if (std::ranges::any_of(adapter.types, is_supplied)) adapter.missing_option = nullptr;
  }
  read_journal(*journal, resources, all, plan);
  if (serve) plan.server = read_serve(*serve, all);

  std::map<std::string, ResourceType> types = options.types;
  for (const Adapter& adapter : all) {
    if (adapter.read == nullptr) continue;
    for (const std::string& type : adapter.types)
      types.emplace(type, [&](Settings& settings) { return adapter.read(settings, all); });
  }
  std::vector<fs::path> folders{plan.journal / ""};
  std::vector<Plan::Resource> guests;
  for (auto& [name, table] : resources) {
    const Adapter adapter = adapter_of(table, all);
    (adapter.tables != nullptr ? guests : plan.resources).push_back(read_resource(name, table, types, all));
    if (adapter.tables != nullptr) link_guest(table, resources, all, plan);
    if (adapter.is_a_queue) claim_folder(table, plan.queues[name] = table.path("path").value(), folders);
    if (adapter.dialect)
      plan.optional_tables[name] = tables::creation_script(tables::marks_schema, *adapter.dialect);
  }
  std::ranges::move(guests, std::back_inserter(plan.resources));
  return plan;
}

}  // namespace troth::config
