#pragma once

#include <troth/testing.hpp>

namespace troth::testing {

/// A manager over the subject, with a journal that outlives it and can stop a commit as a crash would.
class Rig {
 public:
  explicit Rig(const Subject& subject);
  ~Rig();

  void restart();
  [[nodiscard]] Manager& manager() { return *manager_; }
  [[nodiscard]] Resource& resource();

  /// Writes a key that is new, in the current scope, and returns it.
  int write();
  /// Adds a second writer to the current scope, so that the subject must prepare.
  void add_partner(bool votes_yes);
  /// How often the store holds the key.
  [[nodiscard]] std::ptrdiff_t count(int key);

  struct Stranded {
    int key;
    Xid xid;
  };
  /// Leaves a branch prepared, just before or just after its decision.
  Stranded strand(bool decided);
  [[nodiscard]] Scan scan();
  [[nodiscard]] bool lists(const Xid& xid);
  /// The subject's part in the latest decision.
  [[nodiscard]] Participant participant() const;

  [[nodiscard]] bool may_read_while_prepared() const { return !subject_.read_waits_for_locks; }

 private:
  struct Memory;
  class MemoryJournal;

  const Subject& subject_;
  std::unique_ptr<Memory> memory_;
  std::unique_ptr<Manager> manager_;
  int last_key_ = 0;
};

}  // namespace troth::testing
