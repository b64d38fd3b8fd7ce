#pragma once

#include <troth/errands.hpp>
#include <troth/journal.hpp>
#include <troth/resource.hpp>

#include <map>
#include <mutex>

namespace troth::detail {

/// Asks the resources whether a run that a local journal takes for dead is alive. Each is asked once about a
/// run, for all passes: the question may end the very session that a second one would look for. Thread-safe.
class LifeSigns {
 public:
  void add(Resource& resource);

  /// If `resource` cannot tell, asks the others that the run has used. Throws if it does not answer.
  Task<bool> show_life(const Run& run, Resource& resource);

 private:
  using Question = Errand<std::optional<bool>>;

  [[nodiscard]] Question ask(RunId run, Resource& resource);
  [[nodiscard]] std::vector<Resource*> used_by(const Run& run);

  std::mutex mutex_;
  std::vector<Resource*> resources_;
  std::map<std::pair<RunId, Resource*>, std::pair<Question, Deadline>> questions_;  // And when each began.
  Errands errands_;
};

}  // namespace troth::detail
