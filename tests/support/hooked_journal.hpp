#pragma once

#include <troth/journal.hpp>

#include <atomic>
#include <functional>

namespace test {

/// The real journal, with hooks around a decision. One that throws leaves things as a crash there would.
class HookedJournal final : public troth::Journal {
 public:
  explicit HookedJournal(std::unique_ptr<troth::Journal> real) : real_(std::move(real)) {}

  std::function<void(const troth::Decision&)> before_decision;
  std::function<void(const troth::Decision&)> after_decision;
  std::function<troth::Task<>()> before_run;
  std::function<void()> before_reading;
  std::function<void()> before_replacing;
  std::function<void()> after_note;
  std::atomic<int> decisions_recorded = 0;

  void check_writable() const override { real_->check_writable(); }
  troth::Task<> record(const troth::Run& run) override {
    if (before_run) co_await before_run();
    co_await real_->record(run);
  }
  troth::Task<> record(const troth::Decision& decision) override {
    if (before_decision) before_decision(decision);
    co_await real_->record(decision);
    ++decisions_recorded;
    if (after_decision) after_decision(decision);
  }
  troth::Task<std::string> identity() override { return real_->identity(); }
  troth::Task<std::optional<troth::Decision>> replace(const troth::Decision& expected,
                                                      const troth::Decision& decision) override {
    if (before_replacing) before_replacing();
    return real_->replace(expected, decision);
  }
  troth::Task<> record(const troth::Intervention& entry) override { return real_->record(entry); }
  troth::Task<std::vector<troth::Intervention>> interventions() override { return real_->interventions(); }
  [[nodiscard]] std::optional<std::filesystem::path> folder() const override { return real_->folder(); }
  void forget(troth::RunId run) override { real_->forget(run); }
  void forget(const troth::TransactionId& transaction) override { real_->forget(transaction); }
  troth::Task<std::vector<troth::Run>> runs() override { return real_->runs(); }
  troth::Task<std::vector<troth::Decision>> decisions() override {
    if (before_reading) before_reading();
    return real_->decisions();
  }
  troth::Task<> add_note(const troth::Note& note) override {
    co_await real_->add_note(note);
    if (after_note) after_note();
  }
  troth::Task<> amend_note(const troth::Note& note) override { return real_->amend_note(note); }
  troth::Task<> remove_notes(const std::vector<troth::Note>& notes) override {
    return real_->remove_notes(notes);
  }
  troth::Task<std::vector<troth::Note>> notes(
      const std::optional<troth::TransactionId>& transaction) override {
    return real_->notes(transaction);
  }

 private:
  std::unique_ptr<troth::Journal> real_;
};

}  // namespace test
