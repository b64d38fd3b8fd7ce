#include "config/plan.hpp"

#include <troth/tcc.hpp>

#include <algorithm>
#include <set>

namespace troth {
namespace config {
namespace {

bool has_used(Journal& journal, const std::string& resource) {
  const auto prepared_there = [&](const Run& run) {
    return std::ranges::count(run.sites, resource, &Site::resource) > 0;
  };
  const auto decided_there = [&](const Decision& decision) {
    return std::ranges::count(decision.participants, resource, &Participant::resource) > 0;
  };
  return std::ranges::any_of(block_on(journal.runs()), prepared_there) ||
         std::ranges::any_of(block_on(journal.decisions()), decided_there);
}

/// Stands for a resource of a type that only the application has, so that the rest can be recovered.
class Unreachable final : public Resource {
 public:
  using Resource::Resource;

  [[nodiscard]] std::unique_ptr<Branch> begin(BranchContext /*context*/) override { refuse(); }
  Task<Scan> scan(const ScanRequest& /*request*/) override { refuse(); }
  Task<Ending> commit(const Xid& /*xid*/) override { refuse(); }
  Task<Ending> rollback(const Xid& /*xid*/) override { refuse(); }

 private:
  [[noreturn]] static void refuse() {
    throw ResourceError{
        "this program does not know its type\nhint: start the application, or its own build of troth"};
  }
};

/// The application adds these in code. With no handlers, a tool can still show their work, and close what is
/// done.
void add_resources_with_notes(Manager& manager, Journal& journal) {
  std::set<std::string> names;
  for (const Run& run : block_on(journal.runs())) {
    for (const Site& site : run.sites) {
      if (site.server == Notebook::server_of(site.resource)) names.insert(site.resource);
    }
  }
  for (const Note& note : block_on(journal.notes(std::nullopt))) names.insert(note.resource);
  for (const Resource* resource : manager.resources()) names.erase(resource->name());
  for (const std::string& name : names) manager.add<Tcc>(name, std::vector<TccAction>{});
}

}  // namespace

Manager open_as_a_tool(const Plan& plan, Access access) {
  std::unique_ptr<Journal> owned = open_journal(plan, access);
  Journal& journal = *owned;
  Manager manager = carry_out(plan, std::move(owned), access);
  add_resources_with_notes(manager, journal);
  return manager;
}

std::unique_ptr<Journal> open_journal(const Plan& plan, Access access) {
  if (plan.shared_journal) return plan.shared_journal(access);
  return rocksdb_journal(plan.journal, access);
}

Manager carry_out(const Plan& plan, std::unique_ptr<Journal> owned, Access access) {
  ManagerOptions options = plan.manager;
  options.background_recovery = access == Access::create;
  Journal& journal = *owned;
  Manager manager{std::move(options), std::move(owned)};
  for (const Plan::Resource& resource : plan.resources) {
    if (resource.unknown_type && !has_used(journal, resource.name))
      std::rethrow_exception(resource.unknown_type);
    if (resource.build) {
      resource.build(manager, resource.name, access);
    } else {
      manager.add<Unreachable>(resource.name);
    }
  }
  return manager;
}

}  // namespace config

Manager open(const std::filesystem::path& file, const OpenOptions& options) {
  const config::Plan plan = config::read_plan(file, options);
  for (const config::Plan::Resource& resource : plan.resources) {
    if (resource.unknown_type && options.access == Access::create)
      std::rethrow_exception(resource.unknown_type);
  }
  return config::carry_out(plan, config::open_journal(plan, options.access), options.access);
}

}  // namespace troth
