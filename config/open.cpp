#include "config/plan.hpp"

#include <algorithm>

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

}  // namespace

std::unique_ptr<Journal> open_journal(const Plan& plan, Access access) {
  if (plan.shared_journal) return plan.shared_journal(access);
  return rocksdb_journal(plan.journal, access);
}

Manager carry_out(const Plan& plan, Access access) {
  for (const Plan::Resource& resource : plan.resources) {
    if (resource.unknown_type && access == Access::create) std::rethrow_exception(resource.unknown_type);
  }
  ManagerOptions options = plan.manager;
  options.background_recovery = access == Access::create;
  std::unique_ptr<Journal> owned = open_journal(plan, access);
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
  return config::carry_out(config::read_plan(file, options), options.access);
}

}  // namespace troth
