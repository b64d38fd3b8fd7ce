#include "config/plan.hpp"
#include "coordinator/protocol/recovery.hpp"

#include <set>

namespace troth {
namespace config {
namespace {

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

/// The application adds these in code, so only the journal tells of them.
void add_resources_with_notes(Manager& manager, Journal& journal) {
  std::set<std::string> names;
  for (const Run& run : block_on(journal.runs())) {
    for (const Site& site : run.sites) {
      if (site.server == Notebook::server_of(site.resource)) names.insert(site.resource);
    }
  }
  for (const Note& note : block_on(journal.notes(std::nullopt))) names.insert(note.resource);
  for (const Resource* resource : manager.resources()) names.erase(resource->name());
  for (const Adapter& adapter : adapters()) {
    if (adapter.stand_in == nullptr) continue;
    for (const std::string& name : std::exchange(names, {})) adapter.stand_in(manager, name);
  }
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
    if (resource.unknown_type &&
        !protocol::was_used(resource.name, block_on(journal.runs()), block_on(journal.decisions())))
      std::rethrow_exception(resource.unknown_type);
    if (resource.build) {
      resource.build(manager, resource.name, access);
    } else {
      manager.add<Unreachable>(resource.name);
    }
  }
  if (plan.server && access == Access::create) plan.server(manager);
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
