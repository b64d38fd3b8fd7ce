#include "tools/troth/bare_manager.hpp"

namespace troth::command {
namespace {

class NoJournal final : public Journal {
 public:
  [[nodiscard]] bool read_only() const noexcept override { return true; }
  Task<> record(const Run& /*run*/) override { co_return; }
  Task<> record(const Decision& /*decision*/) override { co_return; }
  Task<> record(const Intervention& /*intervention*/) override { co_return; }
  void forget(RunId /*run*/) override {}
  void forget(const TransactionId& /*transaction*/) override {}
  Task<std::vector<Run>> runs() override { co_return std::vector<Run>{}; }
  Task<std::vector<Decision>> decisions() override { co_return std::vector<Decision>{}; }
  Task<std::vector<Intervention>> interventions() override { co_return std::vector<Intervention>{}; }
};

}  // namespace

Manager bare_manager(const config::Plan& plan) {
  ManagerOptions options = plan.manager;
  options.background_recovery = false;
  return Manager{options, std::make_unique<NoJournal>()};
}

}  // namespace troth::command
