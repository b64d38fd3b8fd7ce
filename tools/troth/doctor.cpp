#include "tools/troth/doctor.hpp"

#include "storage/folder.hpp"
#include "tools/troth/bare_manager.hpp"
#include "tools/troth/commands.hpp"

#include <troth/database.hpp>

#include <algorithm>
#include <array>

namespace troth::command {
namespace {

std::vector<Check> examine_shared_journal(const config::Plan& plan) {
  const std::unique_ptr<SharedJournal> journal = plan.shared_journal(Access::read_only);
  journal->join({plan.manager.name, [] { return RunId{}; }, Log{plan.manager.logger}});
  return block_on(journal->examine());
}

std::vector<Check> examine_journal(config::Plan plan) {
  const bool is_shared = static_cast<bool>(plan.shared_journal);
  std::vector<Check> checks;
  try {
    checks = is_shared ? examine_shared_journal(plan) : storage::examine_folder(plan.journal);
  } catch (const Error&) {
    return {Check::problem(std::current_exception())};
  }
  if (is_shared ? checks.front().level != Check::Level::ok : !storage::was_created(plan.journal))
    return checks;
  plan.resources.clear();
  try {
    if (ask(plan, {{"action", "history"}})["inherited_runs"] == 0) {
      checks.push_back({Check::Level::ok, "it opens, and is whole"});
    } else {
      checks.push_back({Check::Level::problem,
                        "it is a copy, so recovery leaves the undecided branches of earlier runs",
                        "if the original is gone for good, run `troth confirm-move`"});
    }
  } catch (const Error&) {
    checks.push_back(Check::problem(std::current_exception()));
  }
  return checks;
}

/// Sets `database` to the identity of a PostgreSQL database that has no problem.
Task<> examine_resource(Resource& resource, std::vector<Check>& checks, std::string& database) {
  try {
    checks = co_await resource.examine();
    const auto* sql = dynamic_cast<const Database*>(&resource);
    if (sql == nullptr || sql->dialect() != Dialect::postgres) co_return;
    if (std::ranges::count(checks, Check::Level::problem, &Check::level) > 0) co_return;
    const ScanRequest only_look{.was_used = false};
    const Scan scan = co_await resource.scan(only_look);
    database = scan.server;
  } catch (...) {
    checks.push_back(Check::problem(std::current_exception()));
  }
}

}  // namespace

Json examine(const config::Plan& plan) {
  Manager manager = bare_manager(plan);
  std::vector<std::vector<Check>> results(plan.resources.size());
  std::vector<std::string> databases(results.size());
  std::vector<Task<>> tasks;
  for (std::size_t i = 0; i < results.size(); ++i) {
    const config::Plan::Resource& resource = plan.resources[i];
    try {
      if (resource.unknown_type) std::rethrow_exception(resource.unknown_type);
      resource.build(manager, resource.name, Access::read_only);
      tasks.push_back(examine_resource(manager.get<Resource>(resource.name), results[i], databases[i]));
    } catch (const Error&) {
      results[i].push_back(Check::problem(std::current_exception()));
    }
  }
  block_on(all(std::move(tasks)));
  for (const auto& [name, check] : check_for_strays(manager)) {
    const auto host = std::ranges::find(plan.resources, name, &config::Plan::Resource::name);
    results[static_cast<std::size_t>(host - plan.resources.begin())].push_back(check);
  }
  for (std::size_t i = 0; i < results.size(); ++i) {
    const auto first =
        static_cast<std::size_t>(std::ranges::find(databases, databases[i]) - databases.begin());
    if (first == i || databases[i].empty()) continue;
    results[i].push_back({Check::Level::note,
                          "it is the same database as resource " + quote(plan.resources[first].name),
                          "unless that is meant, check their urls"});
  }

  Json list = Json::array();
  const auto add = [&](const std::string& subject, const std::vector<Check>& checks) {
    constexpr std::array levels{"ok", "note", "problem"};
    for (const Check& check : checks) {
      list.push_back({{"subject", subject},
                      {"level", levels.at(static_cast<std::size_t>(check.level))},
                      {"finding", check.finding},
                      {"fix", check.fix}});
    }
  };
  add("config", {{Check::Level::ok, "it is valid"}});
  add("journal", examine_journal(plan));
  for (std::size_t i = 0; i < results.size(); ++i)
    add("resource " + quote(plan.resources[i].name), results[i]);
  return list;
}

}  // namespace troth::command
