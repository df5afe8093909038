# Beam's CSV and JSON sinks do not import with pandas 3, so their tests get an older one.
OLD_PANDAS := .cache/pandas-2

.PHONY: test-sinks
test-sinks: $(VENV)/installed-test $(OLD_PANDAS)/installed
	PYTHONPATH=$(abspath $(OLD_PANDAS)) NEEDS_TEXT_SINKS=1 \
		$(BIN)/python -m pytest tests/transforms/io/test_plain_rows.py $(PYTEST_ARGS)

$(OLD_PANDAS)/installed: $(VENV)/created
	rm -rf $(@D)
	$(BIN)/python -m pip install --quiet --no-deps --target $(@D) 'pandas>=2.3,<2.4' pytz tzdata
	touch $@
