#pragma once

#include "coordinator/recovery/resource_set.hpp"

#include <troth/errands.hpp>
#include <troth/journal.hpp>

#include <map>
#include <mutex>
#include <set>

namespace troth::detail {

/// What it means that a run of this journal shows life.
[[nodiscard]] inline std::string alive_elsewhere(RunId run) {
  return "run " + to_string(run) + " is alive elsewhere, so this journal is a copy";
}

/// Asks the resources whether a run that the journal takes for dead is alive. Each is asked once about a
/// run, for all passes: the question may end the very session that a second one would look for. Thread-safe.
class LifeSigns {
 public:
  explicit LifeSigns(const ResourceSet& resources) : resources_(resources) {}

  /// Asks `resource`, and then the others. Throws if the first does not answer. While the application
  /// `is_starting`, a resource that cannot tell waits a moment for more to be added.
  Task<bool> show_life(const Run& run, Resource& resource, bool is_starting = false);

  /// Comes before any resource is destroyed.
  void stop() { errands_.stop(); }

 private:
  using Question = Errand<std::optional<bool>>;

  [[nodiscard]] Question ask(RunId run, Resource& resource);
  [[nodiscard]] bool expects_more(const Run& run, bool may_lack_a_witness) const;

  const ResourceSet& resources_;
  Deadline began_ = Deadline::clock::now();
  std::mutex mutex_;
  std::map<std::pair<RunId, Resource*>, std::pair<Question, Deadline>> questions_;  // And when each began.
  std::set<std::pair<RunId, Resource*>> silent_;  // Where `show_life` has said no.
  Errands errands_;
};

}  // namespace troth::detail
