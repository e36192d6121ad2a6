"""Runs in Home Assistant's own Python: sets up its MQTT integration, and answers each line with every state."""

import asyncio
import json
import logging
import sys
import tempfile
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.const import __version__


async def serve(folder, port):
    Path(folder, "configuration.yaml").touch()
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    core_config = {"homeassistant": {"time_zone": "UTC"}}
    assert await bootstrap.async_from_config_dict(core_config, hass)
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": config_entries.SOURCE_USER})
    done = await hass.config_entries.flow.async_configure(
        flow["flow_id"], {"broker": "127.0.0.1", "port": port}
    )
    assert done["type"] == "create_entry", done
    hass.set_state(core.CoreState.running)
    print(__version__, flush=True)
    while await asyncio.to_thread(sys.stdin.readline):
        print(
            json.dumps(
                {state.name: state.state for state in hass.states.async_all(("sensor", "binary_sensor"))}
            ),
            flush=True,
        )
    await hass.async_stop(force=True)


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        asyncio.run(serve(name, int(sys.argv[1])))
